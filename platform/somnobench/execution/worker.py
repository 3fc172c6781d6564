"""What runs on a worker."""

from somnobench.imports import collector_paused

with collector_paused():
    import errno
    import gc
    import os
    import platform
    import traceback
    from contextlib import suppress
    from dataclasses import replace

    import ray
    import torch
    from ray import tune

    from somnobench.errors import StorageError, redact
    from somnobench.execution.capacity import faults_of, own_version
    from somnobench.execution.cluster import node_cache
    from somnobench.execution.messages import (
        CHECKPOINT_VARIABLE,
        Answer,
        FitDone,
        FitFailed,
        FitStopped,
        Place,
        Ready,
        WorkerConfig,
    )
    from somnobench.execution.view_progress import ViewNotes
    from somnobench.storage import FULL
    from somnobench.studies.plan import Job
    from somnobench.training import gpu
    from somnobench.training.device import tune_process
    from somnobench.training.fit import run_fit
    from somnobench.training.phases import OutOfRace
    from somnobench.training.spec import FitSpec
    from somnobench.training.stored import await_inputs
    from somnobench.training.torch_fixes import spare_the_compiler
    from somnobench.training.view_cache import Builder, building_with


class FitWorker(tune.Trainable):
    """Each step is one fit of a job. It lives on from job to job, with its imports and views."""

    def setup(self, config: WorkerConfig) -> None:
        gc.freeze()  # the libraries' objects stay, so no collection need look at them
        tune_process(config["cpus"])
        spare_the_compiler()
        gpus = ray.get_gpu_ids()
        self.place = Place(
            node=ray.get_runtime_context().get_node_id(),
            hostname=platform.node(),
            gpu=str(gpus[0]) if gpus else None,
        )
        self.device = torch.device("cuda" if gpus and not gpu.gpus_are_logical() else "cpu")
        node = self.place.node[:8]
        os.environ["SOMNOBENCH_NODE"] = node + "".join(f" gpu{number}" for number in gpus)
        if config["checkpoint_seconds"]:
            os.environ[CHECKPOINT_VARIABLE] = config["checkpoint_seconds"]
        # A node that joined after the study began has not been checked yet.
        storage = config["storage"]
        sees_storage = storage.appears("datasets")
        if faults := faults_of(own_version(), config["version"], storage, sees_storage):
            raise StorageError(f"The node {platform.node()} ({node}) {faults}")
        self.store = storage if config["embedded"] else replace(storage, cache=node_cache())
        self.settings = config
        self.is_new = True
        self.reset_config(config)

    def reset_config(self, new_config: WorkerConfig) -> bool:
        self.order = new_config["order"]
        return True

    def step(self) -> dict[str, Answer]:
        if self.is_new:
            self.is_new = False
            return {"answer": Ready(self.place, self._problem())}
        if not isinstance(self.order, Job):
            os._exit(0)  # at once, since a broken CUDA context can hang an orderly exit
        spec = self.order.specs[self.iteration]
        return {"answer": self._train(spec, self.order.bars.get(spec.key))}

    def _problem(self) -> str | None:
        if self.device.type != "cuda":
            return None
        return gpu.why_unusable() or gpu.why_broken(self.device)

    def _train(self, spec: FitSpec, bar: float | None) -> Answer:
        """Tune would treat an exception as it treats a death, so errors are answers."""
        notes = ViewNotes(self.store, self.settings["view_notes"])
        try:
            if not self.settings["embedded"]:
                await_inputs(self.store, spec)
            with building_with(Builder(self.settings["view_threads"], notes)):
                return FitDone(run_fit(spec, self.store, self.device, bar).key)
        except OutOfRace as stop:
            return FitStopped(passes=stop.passes, shortfall=stop.shortfall)
        except Exception as error:
            return self._failure(error)
        finally:
            if self.device.type == "cuda":
                with suppress(RuntimeError):  # after a CUDA error, every call raises it again
                    torch.cuda.empty_cache()  # other workers may share this GPU

    def _failure(self, error: Exception) -> FitFailed:
        suspect = None
        if isinstance(error, StorageError):
            cause = str(error)
            fatal = True
        elif isinstance(error, OSError) and error.errno in (*FULL, errno.EROFS):
            cause = (
                f"A worker cannot write to {self.store.cache}: {error.strerror}. "
                "Free some space there."
            )
            fatal = True
        else:
            suspect = gpu.suspect_of(error)
            text = str(error).strip().split("\n")[0] if suspect else str(error)
            cause = f"{type(error).__name__}: {text}"
            fatal = False
        lacks_gpu_memory = suspect is gpu.Suspect.MEMORY and self.device.type == "cuda"
        return FitFailed(
            cause=redact(cause)[:1000],
            traceback=redact("".join(traceback.format_exception(error))),
            fatal=fatal,
            suspect=suspect,
            crowded=lacks_gpu_memory and gpu.is_crowded(self.device),
        )
