"""A loss, an optimiser, a schedule and an augmentation of the user's own."""

import pytest
import torch

import somnobench
from somnobench import InputError
from somnobench.records.run import load_runs
from somnobench.training.stored import load_fit

PARTS = """
import numpy as np
import torch
import torch.nn.functional as F

def entropy(logits, labels):
    return F.cross_entropy(logits, labels)

def doubled(logits, labels, weight):
    return 2 * F.cross_entropy(logits, labels, weight)

def adam(groups, lr):
    return torch.optim.Adam(groups, lr=lr, fused=True)

def constant(progress):
    return 1

def same(x):
    return x

def noisy(x):
    return x + float(np.random.normal()) * torch.randn_like(x)

def cropped(x):
    return x[..., 1:]
"""


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts.py").write_text(PARTS)
    return tmp_path / "parts.py"


def fit(lab, model, **settings):
    options = {"protocol": "holdout", "precision": "float32", "workspace": lab}
    name = somnobench.bench(model, data="sim", settings=settings, **options).name
    (run,) = load_runs(lab.storage, name)
    return load_fit(lab.storage, run.fits[0])


def losses(fit):
    return [point["loss"] for point in fit.last_phase.curve]


def test_own_parts_that_do_what_ours_do_train_alike(lab, bands, parts):
    ours = losses(fit(lab, bands, schedule="constant"))
    own = {"loss": "entropy", "optimizer": "adam", "schedule": "constant", "augment": "same"}
    theirs = fit(lab, bands, **{key: f"parts.py:{name}" for key, name in own.items()})
    assert losses(theirs) == pytest.approx(ours, rel=1e-4)
    library = fit(lab, bands, schedule="constant", loss="torch.nn:CrossEntropyLoss")
    assert losses(library) == pytest.approx(ours, rel=1e-4)
    doubled = fit(lab, bands, schedule="constant", loss="parts.py:doubled")
    assert losses(doubled) == pytest.approx([2 * loss for loss in ours], rel=1e-2)
    assert losses(fit(lab, bands, schedule="constant", optimizer="torch.optim:RMSprop")) != ours


def test_an_augmentation_is_seeded_and_its_source_is_in_the_key(new_lab, bands, parts):
    first, again = (fit(new_lab(), bands, augment="parts.py:noisy") for _ in range(2))
    assert (first.key, first.weights) == (again.key, again.weights)
    parts.write_text(PARTS.replace("x + float", "x + 3 * float"))
    changed = fit(new_lab(), bands, augment="parts.py:noisy")
    assert changed.key != first.key and changed.weights != first.weights


def test_a_searched_loss_is_stored_and_serves_once_its_file_is_gone(lab, parts):
    choices = ["cross-entropy", "parts.py:doubled"]
    space = {"model": "features-net", "set": {"size": "small"}, "search": {"loss": choices}}
    options = {"passes": 1, "folds": 2, "protocol": "kfold", "pruner": "none", "ensemble": 1}
    somnobench.search(space, data="sim", trials=2, name="losses", workspace=lab, **options)
    runs = {run.trial.params["loss"]: run for run in load_runs(lab.storage, "losses") if run.trial}
    assert set(runs) == set(choices)
    parts.unlink()
    with pytest.warns(somnobench.SomnobenchWarning, match="BELOW THE FLOOR"):
        uri = somnobench.promote(runs["parts.py:doubled"].name, name="m", workspace=lab).uri
    loaded = somnobench.load_module(uri, workspace=lab)
    assert loaded.module(torch.zeros(2, 9, *loaded.input_shape[2:])).shape == (2, 9, 5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "dice"}, "cross-entropy, focal or your own FILE.py:NAME"),
        ({"loss": "parts.py:dice"}, "Cannot load the loss"),
        ({"loss": "other.py:dice"}, "other.py"),
        ({"loss": "parts.py:same"}, r"must take logits \(epochs, 5\) and labels"),
        ({"optimizer": "torch.optim:LBFGS"}, "step without a closure"),
        ({"schedule": "torch.optim.lr_scheduler:StepLR"}, "give the factor of `lr`"),
        ({"augment": "parts.py:cropped"}, "same shape"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(lab, bands, parts, settings, message):
    with pytest.raises(InputError, match=message):
        fit(lab, bands, **settings)
    assert not lab.storage.names("studies")
