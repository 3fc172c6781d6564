import pytest

from somnobench import InputError, Workspace
from somnobench.workspace import check_name

pytestmark = pytest.mark.usefixtures("with_ray")  # and so no address
SETTINGS = [
    ("storage", "SOMNOBENCH_STORAGE", "s3://{}"),
    ("tracking_uri", "MLFLOW_TRACKING_URI", "http://{}:5000"),
    ("optuna_storage", "SOMNOBENCH_OPTUNA_STORAGE", "postgresql+psycopg://{}/optuna"),
    ("address", "RAY_ADDRESS", "{}:6379"),
]


def test_by_default_everything_is_in_one_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    workspace, root = Workspace(), tmp_path / "workspace"
    assert workspace.storage.url == str(root / "storage")
    assert workspace.storage.cache == root / "cache"
    assert (workspace.tracking_uri, workspace.address) == (f"sqlite:///{root}/mlflow.db", None)
    assert not root.exists()
    monkeypatch.setenv("SOMNOBENCH_WORKSPACE", "other")
    assert Workspace().root == tmp_path / "other"


@pytest.mark.parametrize(("key", "variable", "form"), SETTINGS)
def test_an_argument_beats_the_environment_which_beats_the_file(
    tmp_path, monkeypatch, key, variable, form
):
    def setting(**given):
        value = getattr(Workspace(tmp_path, **given), key)
        return getattr(value, "url", value)

    (tmp_path / "somnobench.yaml").write_text(f"{key}: {form.format('file')}")
    assert setting() == form.format("file")
    monkeypatch.setenv(variable, form.format("environment"))
    assert setting() == form.format("environment")
    assert setting(**{key: form.format("argument")}) == form.format("argument")


def test_a_relative_storage_lies_in_the_workspace(tmp_path):
    assert Workspace(tmp_path, storage="fits/").storage.url == str(tmp_path / "fits")
    assert Workspace(tmp_path, storage="file:///mnt/lab").storage.url == "/mnt/lab"


@pytest.mark.parametrize("scheme", ["postgres", "postgresql", "postgresql+psycopg"])
def test_postgresql_uses_the_driver_that_is_installed(tmp_path, scheme):
    workspace = Workspace(tmp_path, optuna_storage=f"{scheme}://me:secret@host/optuna")
    assert workspace.optuna_storage == "postgresql+psycopg://me:secret@host/optuna"
    assert "secret" not in repr(workspace)


def test_a_misspelt_setting_is_refused_with_the_nearest(tmp_path):
    (tmp_path / "somnobench.yaml").write_text("adress: head:6379")
    with pytest.raises(InputError, match=r"somnobench.yaml: .*'adress'.*'address'"):
        Workspace(tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"storage": "gs://bucket"}, "Give a folder or s3://"),
        ({"storage": "s3://key:secret@bucket"}, "AWS variables"),
        ({"optuna_storage": "postgresql://me:a@secret@host/db"}, "%40"),
        ({"tracking_uri": "http://me:secret/a@host"}, "%2F"),
        (
            dict.fromkeys(["tracking_uri", "optuna_storage"], "postgresql://me:secret@host/db"),
            "cannot share",
        ),
    ],
)
def test_unusable_addresses_are_refused_without_their_passwords(tmp_path, settings, message):
    with pytest.raises(InputError, match=message) as caught:
        Workspace(tmp_path, **settings)
    assert "secret" not in str(caught.value)


def test_a_file_is_no_workspace(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        Workspace(tmp_path / "file")


@pytest.mark.parametrize("name", ["", "..", "../up", "a/b", ".hidden", "dot.", "x" * 81, "line\n"])
def test_a_name_cannot_leave_its_folder(name):
    with pytest.raises(InputError, match="cannot name a study"):
        check_name("study", name)
