"""What a job asks of the cluster: no GPU if it would gain nothing, else a share by its memory."""

from functools import cache

import torch

from somnobench.data.dataset import Dataset, load_dataset
from somnobench.execution.capacity import Capacity
from somnobench.execution.sharing import Resources
from somnobench.storage import Storage, digest
from somnobench.studies.plan import Job
from somnobench.studies.runs import gains_from_gpu
from somnobench.training.spec import FitSpec
from somnobench_models.network import DirectLearner
from somnobench_models.recipe import Recipe, is_users
from somnobench_models.stager import Stager

FITS_ON_A_GPU = (4, 2)  # the choices, short of a GPU to itself
USABLE = 0.7  # of a share; the rest is for its input view and for validation
CONTEXT_BYTES = 0.7e9  # that CUDA takes for each process
PARAMETER_BYTES = 24  # a weight, its best value, its gradient, two moments and a 16-bit copy
# A user's network never runs in the driver, so what it keeps for its backward pass is assumed.
KEPT_PER_INPUT = 200
_MEASURED_EPOCHS = 8  # of a network that takes whole nights


class Needs:
    def __init__(self, storage: Storage, capacity: Capacity) -> None:
        self.capacity = capacity
        self._dataset = cache(lambda name: load_dataset(storage, name))
        self._by_fit: dict[str, Resources] = {}
        self._by_recipe: dict[str, float] = {}

    def __call__(self, job: Job) -> Resources:
        spec = job.specs[0]
        if spec.key not in self._by_fit:
            self._by_fit[spec.key] = Resources(self.capacity.cpus, self._gpus(spec))
        return self._by_fit[spec.key]

    def takes_gpu(self, spec: FitSpec) -> bool:
        """A CPU would be slow in the float16 that a study may have from older GPUs."""
        if self.capacity.gpus == 0 or issubclass(spec.recipe.architecture, DirectLearner):
            return False
        return (
            bool(self.capacity.gpus) or gains_from_gpu(spec.recipe) or spec.precision == "float16"
        )

    def _gpus(self, spec: FitSpec) -> float:
        if not self.takes_gpu(spec):
            return 0
        if self.capacity.gpus:
            return self.capacity.gpus
        recipe = digest(spec.recipe.content())
        if recipe not in self._by_recipe:
            needed = gpu_bytes(spec.recipe, self._dataset(spec.source.dataset))
            room = USABLE * self.capacity.gpu_memory
            fits = next((count for count in FITS_ON_A_GPU if count * needed <= room), 1)
            self._by_recipe[recipe] = 1 / fits
        return self._by_recipe[recipe]


def gpu_bytes(recipe: Recipe, dataset: Dataset) -> float:
    """Of its largest training step in float32, roughly. A fit that needs more gets a whole GPU."""
    channels = recipe.channels or dataset.channels
    with torch.device("meta" if is_users(recipe.model) else "cpu"), torch.random.fork_rng([]):
        stager = Stager(recipe, channels, dataset.sfreq, dataset.features_of(channels))
    night = max(len(recording.stages) for recording in dataset.recordings)
    epochs = max(
        stager.network.windows_in(phase.batch)
        * (1 if phase.scope == "encoder" else stager.window.length or night)
        for phase in recipe.active_phases.values()
    )
    if is_users(recipe.model):
        per_epoch = KEPT_PER_INPUT * torch.empty(stager.signal.shape, device="meta").nbytes
    else:
        per_epoch = _kept_bytes(stager)
    weights = sum(parameter.numel() for parameter in stager.parameters())
    return CONTEXT_BYTES + PARAMETER_BYTES * weights + epochs * per_epoch


def _kept_bytes(stager: Stager) -> int:
    """What the forward pass of one window keeps for the backward pass, for each of its epochs."""
    length = stager.window.length or _MEASURED_EPOCHS
    weights = {parameter.untyped_storage().data_ptr() for parameter in stager.parameters()}
    kept: dict[int, int] = {}

    def note(tensor: torch.Tensor) -> torch.Tensor:
        memory = tensor.untyped_storage()
        if memory.data_ptr() not in weights:
            kept[memory.data_ptr()] = memory.nbytes()
        return tensor.detach()  # the tensor itself would make a cycle, and never be freed

    stager.eval()  # batch norm would need a second window
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        features = stager.encode(torch.zeros(length, *stager.signal.shape))
        stager.network(features.unsqueeze(0), torch.ones(1, length, dtype=torch.bool))
    return sum(kept.values()) // length
