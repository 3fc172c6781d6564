"""TPE against random search, through the real driver, on an objective whose optimum is known."""

import numpy as np

import somnobench
from somnobench.data.dataset import Dataset, save_dataset, store_recording

# Each epoch's signal spells out its stage and a threshold. The network answers right where its
# quality is above the threshold, so its accuracy is its quality: 1 at x = 0.2, y = 0.7, z = 0.4.
NETWORK = """
import torch
from somnobench_models import Phase, Settings
from somnobench_models.network import DirectLearner

class Bowl(DirectLearner):
    class Config(Settings):
        x: float = 0
        y: float = 0
        z: float = 0
        idle: float = 0

    phases = {"main": Phase(passes=1)}

    def __init__(self, c, signal):
        super().__init__()
        self.quality = 1 - ((c.x - 0.2) ** 2 + (c.y - 0.7) ** 2 + (c.z - 0.4) ** 2) ** 0.5

    def learn(self, *arguments):
        return 0.0

    def count_learnt(self):
        return 0

    def forward(self, features, mask):
        stage, threshold = features[:, :, 0, 0].long(), features[:, :, 0, 1]
        return torch.eye(5)[(stage + (threshold > self.quality)) % 5]
"""
SPACE = "model: bowl.py:Bowl\nsearch:\n" + "".join(
    f"  {n}: {{low: 0.0, high: 1.0}}\n" for n in ("x", "y", "z", "idle")
)


def test_tpe_beats_random_search(lab, tmp_path):
    (tmp_path / "bowl.py").write_text(NETWORK)
    (tmp_path / "bowl.yaml").write_text(SPACE)
    stages, signals = np.arange(200) % 5, np.zeros((200, 1, 30))
    signals[:, 0, :2] = np.c_[stages, (np.arange(200) + 0.5) / 200]
    nights = [store_recording(lab.storage, name, name, signals, stages) for name in "abcd"]
    save_dataset(lab.storage, Dataset(name="bowl", channels=("EEG",), sfreq=1, recordings=nights))
    options = {
        "data": "bowl",
        "protocol": "kfold",
        "folds": 2,
        "metric": "accuracy",
        "trials": 30,
        "parallel": 1,
        "ensemble": 1,
    }
    best = {"tpe": [], "random": []}
    for sampler, scores in best.items():
        for seed in range(3):
            study = somnobench.search(
                tmp_path / "bowl.yaml",
                sampler=sampler,
                sampler_seed=seed,
                workspace=lab,
                progress=False,
                **options,
            )
            scores.append(study.leaderboard.query("role == ''")["accuracy"].max())
    assert np.mean(best["tpe"]) > np.mean(best["random"])
    importance = somnobench.insights(study.name, workspace=lab).importance.set_index("setting")[
        "importance"
    ]
    assert importance["idle"] < importance[["x", "y", "z"]].mean()
