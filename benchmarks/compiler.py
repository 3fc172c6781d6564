"""What `torch.compile` would do for an encoder, in the default precision.

Compiling takes minutes, and is not timed. The trainer does not compile, since on a CPU that slows
even BiTS-SleepNet's encoder, whose time goes mostly to layers that a compiler can fuse.
"""

from argparse import Namespace
from functools import partial

from timing import interleave, print_head, print_row, rates, ratio, serving, spread

# It spends most of its time outside matrix products, where fusion has most to gain.
MODELS = ("bits-sleepnet",)
BATCH = 32


def run(options: Namespace) -> None:
    print_head("model", "as shipped, epochs/s", "compiled", "ratio")
    for model in options.models or MODELS:
        request = {
            "model": model,
            "settings": {},
            "batch": BATCH,
            "steps": 2,
            "precision": "auto",
            "device": options.device,
        }
        with serving("our_training.py") as ask:
            ways = {
                "eager": partial(ask, request),
                "compiled": partial(ask, {**request, "compiled": True}),
            }
            answers = interleave(ways, options.repeats)
        eager, compiled = rates(answers["eager"]), rates(answers["compiled"])
        print_row(model, spread(eager), spread(compiled), f"{ratio(compiled, eager):.2f}")
