"""What runs on a worker."""

from somnobench.imports import collector_paused

with collector_paused():
    import gc
    import os
    import platform
    from dataclasses import replace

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
        Ready,
        WorkerConfig,
    )
    from somnobench.execution.training import failure, train
    from somnobench.execution.view_progress import ViewNotes
    from somnobench.studies.plan import Job
    from somnobench.training import gpu
    from somnobench.training.device import tune_process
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
        self.device_id = DeviceId(
            node=ray.get_runtime_context().get_node_id(),
            hostname=platform.node(),
            gpu=str(gpus[0]) if gpus else None,
        )
        self.device = torch.device("cuda" if gpus and not gpu.gpus_are_logical() else "cpu")
        node = self.device_id.node[:8]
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
            return {"answer": Ready(self.device_id, self._problem())}
        if not isinstance(self.order, Job):
            os._exit(0)  # at once, since a broken CUDA context can hang an orderly exit
        spec = self.order.specs[self.iteration]
        return {"answer": self._train(spec, self.order.stop_thresholds.get(spec.key))}

    def _problem(self) -> str | None:
        if self.device.type != "cuda":
            return None
        return gpu.why_unusable() or gpu.why_broken(self.device)

    def _train(self, spec: FitSpec, stop_threshold: float | None) -> Answer:
        """Tune would treat an exception as it treats a death, so errors are answers."""
        notes = ViewNotes(self.store, self.settings["view_notes"])
        try:
            if not self.settings["embedded"]:
                await_inputs(self.store, spec)
        except Exception as error:
            return failure(error, self.store, self.device)
        with building_with(Builder(self.settings["view_threads"], notes)):
            return train(spec, self.store, self.device, stop_threshold)
