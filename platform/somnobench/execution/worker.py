"""What runs on a worker."""

from somnobench.imports import collector_paused

with collector_paused():
    import gc
    import os
    import platform
    from dataclasses import replace
    from pathlib import Path
    from typing import Any

    import ray
    import torch
    from ray import tune

    from somnobench.errors import StorageError
    from somnobench.execution.capacity import faults_of, own_version
    from somnobench.execution.cluster import node_cache
    from somnobench.execution.messages import (
        CHECKPOINT_VARIABLE,
        Answer,
        DeviceId,
        FitFailed,
        Ready,
        WorkerSettings,
    )
    from somnobench.execution.training import failure, train
    from somnobench.execution.view_progress import ViewNotes
    from somnobench.studies.plan import Job
    from somnobench.training import gpu
    from somnobench.training.device import tune_process
    from somnobench.training.rungs import Pause
    from somnobench.training.spec import FitSpec
    from somnobench.training.stored import await_inputs
    from somnobench.training.torch_fixes import spare_the_compiler
    from somnobench.training.view_cache import Builder, building_with
    from somnobench.training.watchdog import Watchdog

Config = dict[str, Any]


class FitWorker(tune.Trainable):
    """A trial's first step says where it is, and each later one trains its job up to the
    next rung, or to the end of a fit.

    The process lives on from trial to trial, with its imports and views.
    """

    @classmethod
    def default_resource_request(cls, config: Config) -> tune.PlacementGroupFactory | None:
        if "job" not in config:  # Tune also asks before there is any trial
            return None
        bundles = [{"CPU": config["cpus"], "GPU": config["gpus"]}]
        if not config["nodes"]:
            return tune.PlacementGroupFactory(bundles)
        nodes = {"ray.io/node-id": f"in({config['nodes']})"}
        return tune.PlacementGroupFactory(bundles, bundle_label_selector=[nodes])

    def setup(self, config: Config) -> None:
        gc.freeze()  # the libraries' objects stay, so no collection need look at them
        settings: WorkerSettings = config["worker"]
        tune_process(config["cpus"])
        spare_the_compiler()
        context, gpus = ray.get_runtime_context(), ray.get_gpu_ids()
        device_id = DeviceId(context.get_node_id(), platform.node(), str(gpus[0]) if gpus else None)
        self.device = torch.device("cuda" if gpus and not gpu.gpus_are_logical() else "cpu")
        node = device_id.node[:8]
        os.environ["SOMNOBENCH_NODE"] = node + "".join(f" gpu{number}" for number in gpus)
        os.environ[CHECKPOINT_VARIABLE] = str(settings.checkpoint_seconds)
        # A node that joined after the study began has not been checked yet.
        storage = settings.storage
        if faults := faults_of(
            own_version(), settings.version, storage, storage.appears("datasets")
        ):
            raise StorageError(f"The node {platform.node()} ({node}) {faults}")
        self.store = storage if settings.embedded else replace(storage, cache=node_cache())
        self.settings = settings
        self.shares_gpu = 0 < config["gpus"] < 1
        stack_file = Path(self.logdir, f"stack-{os.getpid()}.txt")
        self.watchdog = Watchdog(stack_file, settings.stall_seconds)
        self.ready = Ready(
            device_id,
            process=str(context.get_actor_id()),
            problem=self._ready_gpu(config["gpus"]),
            stack_file=str(stack_file),
            placement_group=ray.util.get_current_placement_group(),
        )
        self.must_exit = False
        self.reset_config(config)

    def _ready_gpu(self, share: float) -> str | None:
        """Keeps to its share of the GPU's memory. Returns why it cannot train there, if so."""
        if self.device.type != "cuda":
            return None
        problem = gpu.why_unusable() or gpu.why_broken(self.device)
        if not problem and self.shares_gpu:
            torch.cuda.set_per_process_memory_fraction(float(share))
        return problem

    def reset_config(self, new_config: Config) -> bool:
        self.job: Job = new_config["job"]
        self.title = f"{new_config['study']}/{new_config['run']}"
        self.steps = 0
        return True

    def step(self) -> dict[str, Answer]:
        if self.must_exit:
            os._exit(1)  # at once, since a broken CUDA context can hang an orderly exit
        self.steps += 1
        if self.steps == 1:
            return {"answer": self.ready}
        spec, pause = self.job.steps[self.steps - 2]
        rung = f", up to rung {pause.rung + 1}" if pause else ""
        print(f"{self.title}: fold {spec.fold + 1}, seed {spec.seed}{rung}")  # for the log
        answer = self._train(spec, pause)
        if isinstance(answer, FitFailed) and answer.suspect:
            self.must_exit = answer.suspect is not gpu.Suspect.MEMORY or (
                answer.crowded and not self.shares_gpu
            )
        return {"answer": answer}

    def _train(self, spec: FitSpec, pause: Pause | None) -> Answer:
        """Tune would treat an exception as it treats a death, so errors are answers."""
        try:
            if not self.settings.embedded:
                await_inputs(self.store, spec)
        except Exception as error:
            return failure(error, self.store, self.device)
        notes = ViewNotes(self.store, self.settings.view_notes)
        with building_with(Builder(self.settings.view_threads, notes)), self.watchdog.watching():
            return train(spec, self.store, self.device, pause, self.shares_gpu)
