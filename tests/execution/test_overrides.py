import os
from types import SimpleNamespace

import pytest

from somnobench.execution.cluster import attribute_set, environment_with


def test_the_whole_environment_is_restored_even_after_an_error(monkeypatch):
    monkeypatch.setenv("REPLACED", "before")
    monkeypatch.setenv("REMOVED_INSIDE", "before")
    before = dict(os.environ)
    with pytest.raises(RuntimeError), environment_with({"REPLACED": "during", "ADDED": "during"}):
        assert os.environ["REPLACED"] == os.environ["ADDED"] == "during"
        os.environ["SET_INSIDE"] = "as Ray does"
        del os.environ["REMOVED_INSIDE"]
        raise RuntimeError
    assert dict(os.environ) == before


def test_an_attribute_is_restored_and_a_missing_one_is_not_invented():
    owner = SimpleNamespace(flag=True)
    with pytest.raises(RuntimeError), attribute_set(owner, "flag", False):
        assert owner.flag is False
        raise RuntimeError
    assert owner.flag is True
    with pytest.raises(AttributeError), attribute_set(owner, "renamed", False):
        pass
