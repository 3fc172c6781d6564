import subprocess
import sys

from somnobench.training.watchdog import last_words

SCRIPT = """
import sys, time
from pathlib import Path
from somnobench.training import watchdog

def run_fit():
    with watchdog.unwatched():
        time.sleep(2)
    for pause in (0.5, 0.5, 1):  # each is longer than the least limit
        time.sleep(pause)
        watchdog.step()
    print("slow, and not ended", flush=True)

def advance_fit_that_hangs():
    watchdog.step()
    sum(range(10**15))  # which holds the interpreter's lock

dog = watchdog.Watchdog(Path(sys.argv[1]), 0.4)
for fit in (run_fit, advance_fit_that_hangs):
    with dog.watching():
        fit()
"""


def test_a_slow_fit_goes_on_and_a_hung_one_is_ended(tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path / "stack"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (1, "slow, and not ended\n"), done.stderr
    cause, has_hung = last_words((tmp_path / "stack").read_text())
    assert has_hung and cause.startswith("No step for 0:00:00 in advance_fit_that_hangs (<string>:")
    assert last_words("") == ("", False)
