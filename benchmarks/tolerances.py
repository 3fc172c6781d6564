"""How far rounding moves what `doctor --train` compares: python benchmarks/tolerances.py [MODEL...]

It runs on the CPU, with the kernels that other devices use, and prints the largest of each error.
"""

import sys

import numpy as np
import torch

from somnobench.doctor.device_check import MODELS, TOLERANCES, DeviceCheck, Errors
from somnobench.training.device import tune_process
from somnobench_models.blocks.kernels import plain_kernels


def line(name: str, precision: str, errors: Errors) -> str:
    return f"{name:17}{precision:9}" + "".join(f"{error:12.2g}" for error in errors)


def main() -> None:
    tune_process(threads=1)
    cpu = torch.device("cpu")
    print(" " * 26 + "".join(f"{name:>12}" for name in Errors._fields))
    found: dict[str, list[Errors]] = {precision: [] for precision in TOLERANCES}
    for model in sys.argv[1:] or MODELS:
        device_check = DeviceCheck(model)
        reference = device_check.reference()
        for precision in TOLERANCES:
            if precision == "float32":  # the tuned kernels add in another order, as a GPU does
                outcome = device_check.outcome(cpu, precision)
            else:
                # oneDNN's LSTM fails in 16 bits on a CPU that lacks them.
                with plain_kernels(), torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
                    outcome = device_check.outcome(cpu, precision)
            found[precision].append(outcome.errors_from(reference))
            print(line(model, precision, found[precision][-1]), flush=True)
    for precision, errors in found.items():
        print(line("largest", precision, Errors(*np.max(errors, 0))))


if __name__ == "__main__":
    main()
