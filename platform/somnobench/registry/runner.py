"""Runs a packaged model in a fresh process, so that the code it carries is what is imported.

That process sees neither the current folder nor the user's folders on PYTHONPATH.
As a script, it loads the model in its argument, and then stages each .npy file that a line of its
input names.
"""

import gc
import io
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

# As in somnobench_models, which this script must leave for the model to import.
_MARKS_OF_CHECKSUMS = ("checksums.json", "code/somnobench_models/checksums.py")


class Stage(Protocol):
    def __call__(
        self, night: np.ndarray, names: Sequence[str] = (), screen: bool = True
    ) -> pd.DataFrame:
        """A night > the model's row for each epoch. `names` is for one that takes any channel."""


class ModelFailed(Exception):
    pass


def has_checksums(folder: Path) -> bool:
    """Whether the model was registered with them, and so with all the code and data it uses."""
    return any((folder / name).exists() for name in _MARKS_OF_CHECKSUMS)


def _library_path() -> str:
    """The folders on PYTHONPATH in which libraries are installed."""
    folders = [Path(each).resolve() for each in os.getenv("PYTHONPATH", "").split(os.pathsep)]
    return os.pathsep.join(str(each) for each in folders if any(each.glob("*.dist-info")))


@contextmanager
def fresh_model(folder: Path) -> Iterator[Stage]:
    stands_alone = has_checksums(folder)  # any other may need modules that it does not carry
    environment = os.environ | {"MLFLOW_DISABLE_TELEMETRY": "true"}
    if stands_alone:
        environment["PYTHONPATH"] = _library_path()
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        (Path(scratch) / "log").open("w+", errors="replace") as log,
    ):
        process = subprocess.Popen(
            [sys.executable, "-P", __file__, str(folder.resolve())],
            cwd=scratch if stands_alone else None,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        )

        def stage(
            night: np.ndarray, names: Sequence[str] = (), screen: bool = True
        ) -> pd.DataFrame:
            assert process.stdout
            file = Path(scratch) / "night.npy"
            np.save(file, night)
            params = ({"channels": names} if names else {}) | ({} if screen else {"screen": False})
            request = json.dumps({"file": str(file), "params": params or None})
            with suppress(OSError):  # a broken pipe, which Windows calls an invalid argument
                print(request, file=process.stdin, flush=True)
            answer = process.stdout.readline()
            if not answer:
                log.seek(0)
                last_line = log.read().strip().rpartition("\n")[2]
                cause = last_line.removeprefix("somnobench_models.errors.InputError: ")
                raise ModelFailed(cause.rstrip(".") or "its process died")
            return pd.read_csv(io.StringIO(json.loads(answer)))

        try:
            yield stage
        finally:
            process.kill()
            with suppress(OSError):
                process.communicate()


def _serve(folder: str) -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a model prints must not be taken for an answer
    gc.disable()  # imports make many objects, and no garbage
    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model(folder)
    gc.freeze()
    gc.enable()
    imported = Path(sys.modules["somnobench_models"].__file__ or "").resolve()
    if not imported.is_relative_to(Path(folder).resolve()):
        raise ModelFailed(
            "the installed somnobench_models was imported in place of the model's own"
        )
    for line in sys.stdin:
        request = json.loads(line)
        table = model.predict(np.load(request["file"]), params=request["params"])
        print(json.dumps(table.to_csv(index=False)), file=answers, flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
