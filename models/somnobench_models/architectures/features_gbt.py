"""Boosted trees on the features of each epoch: the floor that a network must beat."""

from typing import Annotated, Any

import lightgbm
import torch
from pydantic import Field, NonNegativeInt, PositiveInt
from torch import Tensor

from somnobench_models.network import DirectLearner, Input, Window
from somnobench_models.settings import Phase, Settings, View
from somnobench_models.stages import N_STAGES


class FeaturesGBT(DirectLearner):
    """Boosted trees on an epoch's features, their course around it, and the time of night."""

    class Config(Settings):
        """
        neighbours: epochs on each side whose columns the trees see too.
        rounds: boosting rounds in a pass; a round adds a tree per stage.
        leaves, min_leaf: leaves per tree, and epochs per leaf.
        feature_share: of the columns, drawn for each tree.
        """

        neighbours: NonNegativeInt = 2
        rounds: PositiveInt = 20  # per pass
        leaves: Annotated[int, Field(ge=2, le=4096)] = 31
        min_leaf: PositiveInt = 20
        feature_share: Annotated[float, Field(gt=0, le=1)] = 0.3

    needs = "one or more channels, as spectral features, or a table of features"
    default_config = {"neighbours": 0, "feature_share": 0.15}
    view = View(kind="features", trim_wake=True, night_scale=True, smooth=(2, 7), clock=True)
    phases = {
        "main": Phase(passes=15, patience=2, lr=0.15, class_weights="sqrt", max_windows=12_000)
    }
    sizes = {"small": {"passes": 6, "leaves": 15}}
    variants = {
        "full": {},
        "no-night-scale": {"view.night_scale": False},
        "no-smoothing": {"view.smooth": ()},
        "no-clock": {"view.clock": False},
        "plain": {
            "view.night_scale": False,
            "view.smooth": (),
            "view.clock": False,
            "view.trim_wake": False,
            "neighbours": 2,
            "feature_share": 0.3,
            "patience": 4,
            "lr": 0.1,
            "max_windows": None,
        },
    }

    text: Tensor

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        self.config = config
        self.window = Window(2 * config.neighbours + 1, target=config.neighbours)
        # LightGBM's own text as bytes, so that the trees are saved and restored like any weights.
        self.register_buffer("text", torch.zeros(0, dtype=torch.uint8))
        self.trees: lightgbm.Booster | None = None

    def _keep(self, text: bytes) -> None:
        """The trees always come from their text, so a resumed fit continues from the same ones."""
        if not text:
            self.trees = None
            self.text = self.text[:0]
            return
        self.trees = lightgbm.Booster(model_str=text.decode())
        self.text = torch.frombuffer(bytearray(text), dtype=torch.uint8).to(self.text.device)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **options: Any
    ) -> None:
        if (text := state_dict.get(f"{prefix}text")) is not None:
            self._keep(text.cpu().numpy().tobytes())
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)

    def count_learnt(self) -> int:
        if self.trees is None:
            return 0
        return sum(tree["num_leaves"] for tree in self.trees.dump_model()["tree_info"])

    def learn(
        self, features: Tensor, labels: Tensor, weights: Tensor, phase: Phase, seed: int
    ) -> float:
        config = self.config
        options = {
            "objective": "multiclass",
            "num_class": N_STAGES,
            "learning_rate": phase.lr,
            "num_leaves": config.leaves,
            "min_data_in_leaf": config.min_leaf,
            "feature_fraction": config.feature_share,
            "lambda_l2": 1,  # without it, the leaves of a rare stage can grow without bound
            "max_bin": 63,
            # Finding the bins costs as much as the trees, so a capped pass finds them on few rows.
            "bin_construct_sample_cnt": 2000 if phase.max_windows else 200_000,
            "seed": seed,
            "deterministic": True,
            "force_col_wise": True,
            "num_threads": torch.get_num_threads(),
            "verbosity": -1,
        }
        rows = features.flatten(1).cpu().numpy()
        stages = labels.cpu().numpy()
        data = lightgbm.Dataset(rows, stages, weight=weights.cpu().numpy()[stages])
        trees = lightgbm.train(
            options, data, config.rounds, init_model=self.trees, keep_training_booster=True
        )
        self._keep(trees.model_to_string().encode())
        log_loss = trees.eval_train()[0][2]  # after the names of the data and of the metric
        return float(log_loss)

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        if self.trees is None:
            return features.new_zeros(len(features), 1, N_STAGES)
        rows = features.flatten(1).cpu().numpy()
        scores = self.trees.predict(rows, raw_score=True, num_threads=torch.get_num_threads())
        return torch.tensor(scores, dtype=torch.float32, device=features.device).unsqueeze(1)
