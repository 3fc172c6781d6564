"""One fit as a worker trains it: whatever becomes of it is an answer."""

import errno
import traceback
from contextlib import suppress

import torch

from somnobench.errors import StorageError, redact
from somnobench.execution.messages import FitDone, FitFailed
from somnobench.storage import FULL, Storage
from somnobench.training import gpu
from somnobench.training.fit import advance_fit
from somnobench.training.rungs import Pause, Paused
from somnobench.training.spec import FitSpec


def train(
    spec: FitSpec,
    storage: Storage,
    device: torch.device,
    pause: Pause | None,
    shares_gpu: bool = False,
) -> FitDone | Paused | FitFailed:
    try:
        reached = advance_fit(spec, storage, device, pause, shares_gpu)
        return reached if isinstance(reached, Paused) else FitDone(reached.key)
    except (Exception, SystemExit) as error:  # the latter from a network's own `sys.exit`
        return failure(error, storage, device)
    finally:
        if device.type == "cuda":
            with suppress(RuntimeError):  # after a CUDA error, every call raises it again
                torch.cuda.empty_cache()  # other workers may share this GPU


def failure(error: BaseException, storage: Storage, device: torch.device) -> FitFailed:
    suspect = None
    if isinstance(error, StorageError):
        cause = str(error)
        fatal = True
    elif isinstance(error, OSError) and error.errno in (*FULL, errno.EROFS):
        cause = (
            f"A worker cannot write to {storage.cache}: {error.strerror}. Free some space there."
        )
        fatal = True
    else:
        suspect = gpu.suspect_of(error)
        text = str(error).strip().split("\n")[0] if suspect else str(error)
        cause = f"{type(error).__name__}: {text}"
        fatal = False
    lacks_gpu_memory = suspect is gpu.Suspect.MEMORY and device.type == "cuda"
    return FitFailed(
        cause=redact(cause)[:1000],
        traceback=redact("".join(traceback.format_exception(error))),
        fatal=fatal,
        suspect=suspect,
        crowded=lacks_gpu_memory and gpu.is_crowded(device),
    )
