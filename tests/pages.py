"""Follows a page of the manual as its reader would. The kind of a code block says what to do.

    sh        commands, which are run
    python    a file to save, named by the comment in its first line
    yaml      the same, if it begins with such a comment
    (none)    commands that need a GPU, a cluster or hours, and so are only parsed
    others    output, and the like

`python -m tests.pages docs/tutorial.md FOLDER` follows a page with the Somnobench of that Python.
"""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

BLOCK = re.compile(r"^```(?P<kind>\w*)\n(?P<text>.*?)^```$", re.DOTALL | re.MULTILINE)
CHATTER = re.compile(r"Traceback|INFO|WARNING|\(raylet\)|pid=")
SERVER, SERVERS_PORT = "mlflow models serve", "5001"


def commands_in(text):
    return text.replace("\\\n", " ").splitlines()


def _shell(folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return {"shell": True, "cwd": folder, "env": os.environ | {"PATH": path}}


def type_in(command, folder):
    """Returns what the command printed, which must hold nothing of the libraries' own."""
    done = subprocess.run(command, capture_output=True, text=True, **_shell(folder))
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    assert not CHATTER.search(done.stdout + done.stderr), done.stderr
    return done.stdout


@contextmanager
def _second_terminal(command, folder):
    process = subprocess.Popen(command, start_new_session=True, **_shell(folder))
    try:
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def follow(page, folder, run=type_in):
    """Yields each command with what it printed. Only the server's port differs from the page."""
    port = _free_port()
    with ExitStack() as servers:
        for kind, text in BLOCK.findall(page.read_text()):
            if kind in ("python", "yaml") and text.startswith("# "):
                (folder / text.split()[1]).write_text(text)
            if kind != "sh":
                continue
            for command in commands_in(text.replace(SERVERS_PORT, port)):
                if SERVER in command:
                    servers.enter_context(_second_terminal(command, folder))
                else:
                    yield command, run(command, folder)


if __name__ == "__main__":
    for typed, printed in follow(Path(sys.argv[1]), Path(sys.argv[2])):
        print(f"$ {typed}\n{printed}", flush=True)
