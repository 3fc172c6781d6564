"""`--detach`: runs a study's command in a process that outlives the terminal."""

import os
import shlex
import subprocess
import sys
import time

from somnobench.errors import InputError
from somnobench.options import ResourceOptions
from somnobench.records.study import load_study, study_names
from somnobench.studies.request import Request
from somnobench.workspace import Workspace, environment_of, make_private


def detach(workspace: Workspace, request: Request, *words: str) -> str:
    """Waits until the study has passed its checks, and says so. `words` join its command."""
    name, options = request.name, request.options
    request.stored(workspace.storage)  # which refuses a study that is defined otherwise
    _, *command = shlex.split(request.command)
    command += [*options.words(of=ResourceOptions), *words]
    if options.retry_failed:
        command.append("--retry-failed")
    make_private(workspace)
    output = workspace.root / "logs" / f"{name}.out"
    began = time.time()
    with output.open("ab") as file:
        earlier = file.tell()
        driver = subprocess.Popen(
            [sys.executable, "-m", "somnobench", *command],
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            env=os.environ | environment_of(workspace),
            start_new_session=True,
        )
    while driver.poll() is None:
        if name in study_names(workspace.storage):
            study = load_study(workspace.storage, name)
            if study.state == "running" and study.updated >= began:
                break
        time.sleep(0.2)
    if driver.returncode:
        said = output.read_bytes()[earlier:].decode(errors="replace").strip()
        raise InputError(said.rpartition("error: ")[2] or f"The study {name!r} did not start.")
    quoted = shlex.quote(name)
    return (
        f"{name} runs on without this terminal, and writes to {output}.\n"
        f"`somnobench status {quoted} --watch` follows it, and `somnobench stop {quoted}` ends it."
    )
