"""CTCNet (Zhang et al., 2024), rebuilt from the paper. Shapes are at its size and 100 Hz."""

from typing import Literal

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool1d

from somnobench_models.blocks.attention import Transformer
from somnobench_models.blocks.capsules import ClassCapsules
from somnobench_models.blocks.layers import GELU, Conv
from somnobench_models.blocks.multiscale import MSCNN, DilatedBlock, SqueezeExcitation
from somnobench_models.errors import InputError
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings
from somnobench_models.stages import N_STAGES

PRIMARY_SIZE = 8


class CTCNet(Network):
    """A two-scale CNN over 90 s, a Transformer, and capsules with routing."""

    class Config(Settings):
        """
        acfr: channel recalibration.
        msdcb: the dilated block.
        transformer: layers 2, heads 8, transformer_dropout 0.1.
        capsules: capsule_length 16, routing_rounds 3, capsule_scale 1; off gives a linear head.
        neighbours: epochs on each side.
        width, depth, dropout: of the CNN; depth counts the short convolutions of a branch.
        pooling: 235 tokens at 100 Hz; deepsleepnet pools harder, to about 70.
        """

        acfr: bool = True
        msdcb: bool = True
        transformer: bool = True
        capsules: bool = True
        neighbours: NonNegativeInt = 1
        width: PositiveInt = 128
        depth: PositiveInt = 3
        pooling: Literal["attnsleep", "deepsleepnet"] = "attnsleep"
        dropout: DropRate = 0.5
        layers: PositiveInt = 2
        heads: PositiveInt = 8
        transformer_dropout: DropRate = 0.1
        capsule_length: PositiveInt = 16
        routing_rounds: PositiveInt = 3
        capsule_scale: PositiveFloat = 1

    phases = {
        "main": Phase(
            passes=200,
            batch=128,
            optimizer="sgd",
            lr=5e-3,
            momentum=0.99,
            weight_decay=7e-3,
            schedule="cosine",
            class_weights="inverse",
        )
    }
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.sfreq": 64,
            "view.scale": "recording",
            "passes": 8,
            "batch": 32,
            "lr": 3e-3,
            "width": 32,
            "depth": 2,
            "pooling": "deepsleepnet",
            "dropout": 0.1,
            "layers": 1,
            "heads": 2,
            "capsule_length": 8,
            "capsule_scale": 8,
        }
    }
    variants = {
        "mscnn": {"acfr": False, "msdcb": False, "transformer": False, "capsules": False},
        "mscnn-acfr": {"msdcb": False, "transformer": False, "capsules": False},
        "mscnn-acfr-msdcb": {"transformer": False, "capsules": False},
        "mscnn-acfr-msdcb-transformer": {"capsules": False},
        "full": {},
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        channels, width = len(signal.channels), config.width
        if config.msdcb and width % 4:
            raise InputError(
                f"The four branches of msdcb need a width that is a multiple of 4, got {width}."
            )
        # The convolutions run across the epochs' borders, so nothing can be encoded per epoch.
        self.window = Window(2 * config.neighbours + 1, target=config.neighbours)
        overlap = config.pooling == "attnsleep"
        self.mscnn = MSCNN(channels, signal.sfreq, width, config.depth, config.dropout, overlap)
        self.acfr = SqueezeExcitation(width, 16) if config.acfr else nn.Identity()
        self.msdcb = DilatedBlock(width, width // 4, GELU) if config.msdcb else nn.Identity()
        self.transformer: nn.Module = nn.Identity()
        if config.transformer:
            self.transformer = Transformer(
                width, config.layers, config.heads, 2 * width, config.transformer_dropout
            )
        if config.capsules:
            stages = ClassCapsules(
                count=width,
                size=PRIMARY_SIZE,
                length=config.capsule_length,
                rounds=config.routing_rounds,
                scale=config.capsule_scale,
            )
            self.head = nn.Sequential(Conv(width, width, 1, bias=True), stages)
        else:
            self.head = nn.Sequential(nn.Flatten(), nn.Linear(width * PRIMARY_SIZE, N_STAGES))

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        x = features.transpose(1, 2).flatten(2)  # channels x 9000
        x = self.msdcb(self.acfr(self.mscnn(x)))  # 128 x 235
        x = self.transformer(x.mT).mT
        return self.head(adaptive_avg_pool1d(x, PRIMARY_SIZE)).unsqueeze(1)
