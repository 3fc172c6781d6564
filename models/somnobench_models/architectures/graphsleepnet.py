"""GraphSleepNet (Jia et al., 2020)."""

import torch
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt
from torch import Tensor, nn

from somnobench_models.blocks.layers import Dropout
from somnobench_models.network import Input, Network, Window
from somnobench_models.settings import SHORT_TRAINING, DropRate, Phase, Settings, View
from somnobench_models.stages import N_STAGES


def _weights(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-1, 1) / shape[0] ** 0.5)


class _AxisAttention(nn.Module):
    """(batch, items, others, features) > weights between the items (batch, items, items)."""

    def __init__(self, items: int, others: int, features: int) -> None:
        super().__init__()
        self.u1 = _weights(others)
        self.u2 = _weights(features, others)
        self.u3 = _weights(features)
        self.v = _weights(items, items)
        self.bias = _weights(items, items)

    def forward(self, x: Tensor) -> Tensor:
        left = x.mT @ self.u1 @ self.u2  # items x others
        right = (x @ self.u3).mT  # others x items
        scores = self.v @ (left @ right + self.bias).sigmoid()
        return scores.softmax(1)


class GraphSleepNet(Network):
    """A learned graph with Chebyshev convolution and attention, on five epochs' band entropies."""

    class Config(Settings):
        """
        attention: spatial and temporal.
        neighbours: epochs on each side.
        width, order: filters, and the last Chebyshev term.
        hidden, dropout: of the head.
        smoothness, sparsity: weights of the graph's two loss terms, which the reported loss
          includes; the paper has 1 and 1e-4.
        """

        attention: bool = True
        neighbours: NonNegativeInt = 2
        width: PositiveInt = 10
        order: PositiveInt = 2  # of the last Chebyshev term
        hidden: PositiveInt = 16
        dropout: DropRate = 0.5
        smoothness: NonNegativeFloat = 1
        sparsity: NonNegativeFloat = 1e-4

    # The paper's penalty makes all links equal, and in the authors' code it has no gradient.
    default_config = {"smoothness": 0, "sparsity": 0}
    needs = "two or more channels above 62 Hz, as band entropies"
    min_channels = 2
    view = View(kind="entropy", standardize=True)
    phases = {"main": Phase(passes=50, batch=64)}
    sizes = {
        "small": {
            **SHORT_TRAINING,
            "view.scale": "recording",
            "passes": 30,
            "lr": 5e-3,
            "dropout": 0.2,
        }
    }

    def __init__(self, config: Config, signal: Input) -> None:
        super().__init__()
        nodes, bands = signal.shape
        steps, width = 2 * config.neighbours + 1, config.width
        self.config = config
        self.window = Window(steps, target=config.neighbours)
        if config.attention:
            self.over_time = _AxisAttention(steps, nodes, bands)
            self.over_nodes = _AxisAttention(nodes, steps, bands)
        # Positive at the start, or the ReLU that follows could shut off all learning of the graph.
        self.distance = nn.Parameter(torch.rand(bands) / bands)
        self.chebyshev = nn.Linear((config.order + 1) * bands, width, bias=False)
        self.temporal = nn.Conv2d(width, width, (3, 1), padding=(1, 0))
        self.skip = nn.Linear(bands, width)
        self.head = nn.Sequential(
            nn.ReLU(),
            nn.LayerNorm(width),
            nn.Flatten(),
            nn.Linear(steps * nodes * width, config.hidden),
            Dropout(config.dropout),
            nn.Linear(config.hidden, N_STAGES),
        )

    def learned_graph(self, epochs: Tensor) -> tuple[Tensor, Tensor]:
        """(epochs, nodes, bands) > their graphs (epochs, nodes, nodes) and penalties (epochs)."""
        gaps = (epochs.unsqueeze(2) - epochs.unsqueeze(1)).abs()
        graph = (gaps @ self.distance).relu().float().softmax(1)
        roughness = self.config.smoothness * graph * gaps.square().sum(-1)
        density = self.config.sparsity * graph.square()
        return graph, (roughness + density).sum((1, 2))

    def forward(self, features: Tensor, mask: Tensor) -> Tensor:
        config, x = self.config, features  # time x nodes x 9
        graph, self.penalty = self.learned_graph(x[:, config.neighbours])

        identity = torch.eye(x.shape[2], device=x.device).expand_as(graph)
        laplacian = graph.sum(1).diag_embed() - graph
        terms = [identity, laplacian - identity]  # Chebyshev's polynomials
        while len(terms) <= config.order:
            terms.append(2 * terms[1] @ terms[-1] - terms[-2])
        if config.attention:
            reweighted = torch.einsum("btvf,bts->bvsf", x, self.over_time(x))
            attention = self.over_nodes(reweighted)
            terms = [term * attention for term in terms]
        spread = torch.cat([term.mT.unsqueeze(1) @ x for term in terms], -1)
        y = self.chebyshev(spread).relu()  # time x nodes x 10
        y = self.temporal(y.movedim(-1, 1)).movedim(1, -1)
        return self.head(y + self.skip(x)).unsqueeze(1)

    def loss(
        self, scores: Tensor, labels: Tensor, mask: Tensor, weights: Tensor, phase: Phase
    ) -> Tensor:
        loss = super().loss(scores, labels, mask, weights, phase)
        scored = labels[:, 0] >= 0
        return loss + (self.penalty * scored).sum()
