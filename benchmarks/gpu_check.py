"""`make gpu-check`: checks all that needs a real GPU, and writes tables in Markdown.

It needs only the training core's libraries: no Ray, MLflow, Optuna or MNE. With `--cpu` it
rehearses on the CPU. The exit status is 1 if a check fails.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import lru_cache
from pathlib import Path
from threading import Barrier
from unittest import mock

import numpy as np
import torch
from torch.nn import functional

from somnobench.data.dataset import Dataset, save_dataset, store_recording
from somnobench.doctor.device_check import MODELS, SFREQ, DeviceCheck, excess
from somnobench.evaluation.splits import Split
from somnobench.storage import Storage
from somnobench.training import gpu
from somnobench.training.device import best_precision, tune_process
from somnobench.training.fit import run_fit
from somnobench.training.sampling import draw_spans, make_batch, split_batches
from somnobench.training.spec import FitSpec, Precision, Source
from somnobench.training.stored import PROBABILITIES, read_predictions
from somnobench.training.trainer import Trainer
from somnobench_models.blocks.kernels import plain_kernels
from somnobench_models.recipe import published_recipe

TIMED = ("ctcnet", "ccrrsleepnet", "stgcn", "3dsleepnet", "bits-sleepnet", "nas")
LIMIT_SECONDS = 7 * 60  # after which no further model is timed
STEPS = 4  # in a timed pass
RESUMED_TOLERANCE = 0.05  # in a probability; a GPU adds in no fixed order
FAILED = "FAILED"
Row = Sequence[object]
_start: Barrier


def head(*columns: str) -> list[Row]:
    return [columns, ["---"] * len(columns)]


def attempt(check: Callable[..., str], *arguments: object) -> str:
    try:
        return check(*arguments)
    except Exception as error:
        return f"{FAILED}: {type(error).__name__}: {str(error).strip().splitlines()[0][:200]}"


def comparisons(
    models: Sequence[str], device: torch.device, precisions: Sequence[Precision]
) -> Iterator[Row]:
    def compare(precision: Precision) -> str:
        errors = check.outcome(device, precision).errors_from(reference)
        beyond = excess(errors, precision)
        return f"{FAILED}: {beyond}" if beyond else f"{errors.loss:.2%}, {errors.gradient:.2%}"

    yield from head("error of the loss, and of the gradient", *precisions)
    for model in models:
        check = DeviceCheck(model)
        reference = check.reference()
        yield [f"`{model}`", *(attempt(compare, precision) for precision in precisions)]


def made_up_fit(folder: Path, precision: Precision) -> tuple[FitSpec, Storage]:
    """On four nights of noise, whose loudness tells the stage."""
    storage = Storage(str(folder / "storage"), folder / "cache")
    random = np.random.default_rng(0)
    recordings = []
    for subject in "abcd":
        stages = random.integers(5, size=60)
        noise = random.standard_normal((len(stages), 1, 30 * SFREQ), np.float32)
        signals = noise * (10 + 10 * stages[:, None, None])
        recordings.append(store_recording(storage, subject, subject, signals, stages))
    dataset = Dataset(name="noise", channels=("C3-A2",), sfreq=SFREQ, recordings=tuple(recordings))
    save_dataset(storage, dataset)
    settings = {"size": "small", "passes": 3, "channels": dataset.channels}
    spec = FitSpec(
        recipe=published_recipe("tinysleepnet").changed(settings),
        source=Source(dataset="noise", fingerprint=dataset.fingerprint, channels=dataset.channels),
        split=Split(train=("a", "b"), inner=("c",), scored=("d",)),
        precision=precision,
    )
    return spec, storage


def resuming(device: torch.device, precision: Precision) -> str:
    run_pass = Trainer.run_pass

    def interrupted(trainer: Trainer, index: int, seed: int) -> float:
        if index == 2:
            raise KeyboardInterrupt
        return run_pass(trainer, index, seed)

    found = []
    for is_broken in (False, True):
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.dict(os.environ, SOMNOBENCH_CHECKPOINT_SECONDS="0"),
        ):
            spec, storage = made_up_fit(Path(folder), precision)
            try:
                with (
                    mock.patch.object(Trainer, "run_pass", interrupted)
                    if is_broken
                    else nullcontext()
                ):
                    fit = run_fit(spec, storage, device)
            except KeyboardInterrupt:
                fit = run_fit(spec, storage, device)
            found.append(read_predictions(storage, fit)[PROBABILITIES].to_numpy())
    gap = np.abs(found[0] - found[1]).max()
    said = f"resumed at pass {fit.last_phase.resumed_at}; probabilities differ by {gap:.2g}"
    return (
        said if fit.last_phase.resumed_at == 2 and gap <= RESUMED_TOLERANCE else f"{FAILED}: {said}"
    )


def lacking_memory(device: torch.device, precision: Precision) -> str:
    """A step is given half of the memory that it took, by filling the rest of the GPU."""
    if device.type != "cuda":
        return "not run: it needs a GPU"
    check = DeviceCheck("bits-sleepnet", "published")
    with check.trainer(check.phases[0], 256, 1, device, precision) as trainer:
        trainer.run_pass(0, seed=0)
        held = torch.cuda.memory_allocated(device)
        torch.cuda.reset_peak_memory_stats(device)
        trainer.run_pass(0, seed=0)
        step = torch.cuda.max_memory_allocated(device) - held
        torch.cuda.empty_cache()
        free, _ = torch.cuda.mem_get_info(device)
        ballast = torch.empty(max(0, free - step // 2), dtype=torch.uint8, device=device)
        trainer.may_split, suspect = False, None
        try:
            trainer.run_pass(0, seed=0)
        except Exception as error:
            suspect = gpu.suspect_of(error)
        trainer.may_split = True
        trainer.run_pass(0, seed=0)
        stages = trainer.label(trainer.data.nights[0])
        del ballast
    torch.cuda.empty_cache()
    said = f"{trainer.micro_batches} micro-batches, and {len(stages)} epochs validated"
    is_right = suspect is gpu.Suspect.MEMORY and trainer.micro_batches > 1
    return said if is_right else f"{FAILED}: the error was taken for {suspect}; {said}"


def plain_loop(trainer: Trainer) -> Callable[[], object]:
    """The same network and batches as most scripts train them: from the host, in float32."""
    stager, network, device = trainer.stager, trainer.network, trainer.device
    spans = draw_spans(trainer.data, trainer.window, trainer.phase, np.random.default_rng(0))
    parts = split_batches(spans, trainer.phase.batch)
    batches = [make_batch(trainer.data, trainer.window, part) for part in parts]
    optimizer = torch.optim.Adam(network.parameters())

    def run_pass() -> None:
        stager.train()
        for batch in batches:
            x, mask, labels = (
                torch.from_numpy(array).to(device)
                for array in (trainer.data.inputs[batch.rows], batch.mask, batch.labels)
            )
            with plain_kernels():
                features = stager.encode(x.flatten(0, 1)).unflatten(0, x.shape[:2])
                is_encoder = trainer.phase.scope == "encoder"
                scores = (
                    network.epoch_head(features[:, 0]) if is_encoder else network(features, mask)
                )
                loss = functional.cross_entropy(
                    scores.reshape(-1, 5), labels.flatten().long(), ignore_index=-1
                )
                optimizer.zero_grad()
                loss.backward()
            optimizer.step()
            loss.item()

    return run_pass


def join(start: Barrier) -> None:
    global _start
    _start = start
    tune_process(1)


checks = lru_cache(maxsize=1)(DeviceCheck)


def timed(model: str, size: str, device: torch.device, seconds: float, way: str) -> float:
    """Epochs a second, in one of the processes, which all begin together. NaN for no room."""
    has_waited = False
    try:
        if way == "idle":
            return 0
        check, precision = checks(model, size), best_precision(device)
        phase = check.phases[0]
        with check.trainer(phase, phase.batch, STEPS, device, precision) as trainer:
            trainer.may_split = False
            trainer.run_pass(0, seed=0)
            run_pass = plain_loop(trainer) if way == "plain" else lambda: trainer.run_pass(0, 0)
            run_pass()
            has_waited = True
            _start.wait()
            began, passes = time.perf_counter(), 0
            while time.perf_counter() - began < seconds:
                run_pass()
                passes += 1
            return passes * trainer.epochs / (time.perf_counter() - began)
    except torch.OutOfMemoryError:
        return float("nan")
    finally:
        if not has_waited:
            _start.wait()
        torch.cuda.empty_cache()


def speeds(options: argparse.Namespace, device: torch.device, deadline: float) -> Iterator[Row]:
    counts, sizes = ((1, 2), ["small"]) if options.cpu else ((1, 2, 4, 8), ["small", "published"])
    yield from head("epochs a second", "plain PyTorch", *(f"{n} at once" for n in counts), "gain")
    context = multiprocessing.get_context("spawn")
    most = max(counts)
    with ProcessPoolExecutor(most, context, join, (context.Barrier(most),)) as pool:

        def together(model: str, size: str, way: str, count: int) -> float:
            ways = [way] * count + ["idle"] * (most - count)
            asked = [
                pool.submit(timed, model, size, device, options.seconds, each) for each in ways
            ]
            return sum(answer.result() for answer in asked)

        for size in sizes:
            for model in options.models or TIMED:
                name = f"`{model}`, {size}"
                if model == "nas" and size != "small":
                    continue
                if time.monotonic() > deadline:
                    yield [name, "not run: no time left"]
                    continue
                plain = together(model, size, "plain", 1)
                ours = [together(model, size, "ours", count) for count in counts]
                cells = ["no room" if np.isnan(rate) else f"{rate:,.0f}" for rate in (plain, *ours)]
                yield [name, *cells, f"{np.fmax.reduce(ours) / plain:.2f}"]


def report(options: argparse.Namespace, device: torch.device) -> Iterator[str | Row]:
    began = time.monotonic()
    best = best_precision(device)
    precisions: Sequence[Precision] = ("float32", "bfloat16", "float16")
    if best != "bfloat16" or options.cpu:  # the others would be emulated
        precisions = list(dict.fromkeys(("float32", best)))
    name = "the CPU, as a rehearsal" if options.cpu else torch.cuda.get_device_name(device)
    yield f"On {name}, with torch {torch.__version__} and {os.cpu_count()} cores, in {best}.\n"
    yield from comparisons(options.models or MODELS, device, precisions)
    yield ""
    yield from head("check", "outcome")
    yield ["an interrupted fit", attempt(resuming, device, best)]
    yield ["too little memory", attempt(lacking_memory, device, best)]
    yield ""
    yield from speeds(options, device, began + LIMIT_SECONDS)
    yield f"\nThis took {time.monotonic() - began:.0f} s."


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="rehearse on the CPU, at the small size")
    parser.add_argument("--models", nargs="+", choices=MODELS, metavar="MODEL", help="only these")
    parser.add_argument("--seconds", type=float, default=2, help="of each timing")
    parser.add_argument("--output", type=Path, default=Path("build/gpu-check.md"))
    options = parser.parse_args()
    if not options.cpu and (problem := gpu.why_unusable()):
        parser.error(f"{problem} To rehearse on the CPU: make gpu-check ARGS=--cpu")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    with options.output.open("w") as file:
        for part in report(options, torch.device("cpu" if options.cpu else "cuda")):
            line = part if isinstance(part, str) else f"| {' | '.join(map(str, part))} |"
            print(line, flush=True)
            print(line, file=file, flush=True)
    return int(FAILED in options.output.read_text())


if __name__ == "__main__":
    sys.exit(main())
