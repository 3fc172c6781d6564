"""Attention over (batch, tokens, width)."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from somnobench_models.blocks.kernels import tuned
from somnobench_models.blocks.layers import Dropout
from somnobench_models.errors import InputError


def attend(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    heads: int,
    mask: Tensor | None = None,
    dropout: float = 0,
) -> Tensor:
    """Scaled dot-product attention, with the width split among the heads.

    Keys where `mask` is False are ignored. `dropout` applies to the weights.
    """
    query, key, value = (x.unflatten(-1, (heads, -1)).transpose(1, 2) for x in (query, key, value))
    visible = None if mask is None else mask[:, None, None]
    # Where oneDNN multiplies, the fused kernel is several times slower than two plain products.
    backends: Any = torch.backends
    by_onednn = query.dtype == torch.bfloat16 or backends.mkldnn.matmul.fp32_precision == "bf16"
    if tuned(query) and by_onednn:
        scores = (query * query.shape[-1] ** -0.5) @ key.mT
        if visible is not None:
            scores = scores.masked_fill(~visible, -torch.inf)
        if key.shape[2] < 32:  # rows that do not fill a vector register are slow
            scores = scores.float()
        weights = functional.dropout(scores.softmax(-1), dropout)
        attended = weights.to(value.dtype) @ value
    else:
        attended = functional.scaled_dot_product_attention(query, key, value, visible, dropout)
    return attended.transpose(1, 2).flatten(2)


def check_heads(width: int, heads: int) -> None:
    if width % heads:
        raise InputError(
            f"The attention heads must divide the width, and {heads} does not divide {width}."
        )


def sinusoids(positions: Tensor, width: int) -> Tensor:
    """The Transformer's code for each of `positions`: > (positions, width)."""
    feature = torch.arange(width, device=positions.device)
    angle = positions.unsqueeze(1) / 10000 ** (feature // 2 * 2 / width)
    return torch.where(feature % 2 == 0, angle.sin(), angle.cos())


class MultiHeadAttention(nn.Module):
    def __init__(self, width: int, heads: int, key_bias: bool = False) -> None:
        super().__init__()
        check_heads(width, heads)
        self.heads = heads
        self.query = nn.Linear(width, width)
        self.value = nn.Linear(width, width)
        self.output = nn.Linear(width, width)
        self.key = nn.Linear(width, width, bias=key_bias)  # the softmax cancels a bias

    def forward(self, x: Tensor, source: Tensor, mask: Tensor | None = None) -> Tensor:
        """`x` queries `source`."""
        if source.shape[1] == 1:  # a single key gets all the weight
            return self.output(self.value(source)).expand_as(x)
        attended = attend(self.query(x), self.key(source), self.value(source), self.heads, mask)
        return self.output(attended)


def feed_forward(width: int, hidden: int, dropout: float) -> nn.Module:
    return nn.Sequential(
        nn.Linear(width, hidden), nn.ReLU(), Dropout(dropout), nn.Linear(hidden, width)
    )


class EncoderLayer(nn.Module):
    def __init__(
        self, width: int, heads: int, hidden: int, dropout: float, key_bias: bool = False
    ) -> None:
        super().__init__()
        self.attention = MultiHeadAttention(width, heads, key_bias)
        self.feed_forward = feed_forward(width, hidden, dropout)
        self.first_norm = nn.LayerNorm(width)
        self.second_norm = nn.LayerNorm(width)
        self.dropout = Dropout(dropout)

    def forward(self, x: Tensor, mask: Tensor | None) -> Tensor:
        x = self.first_norm(x + self.dropout(self.attention(x, x, mask)))
        return self.second_norm(x + self.dropout(self.feed_forward(x)))


class Transformer(nn.Module):
    """Sinusoidal positions, then post-norm encoder layers. The shape is kept."""

    def __init__(self, width: int, layers: int, heads: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            EncoderLayer(width, heads, hidden, dropout) for _ in range(layers)
        )

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        _, tokens, width = x.shape
        x = x + sinusoids(torch.arange(tokens, device=x.device), width).to(x.dtype)
        for layer in self.layers:
            x = layer(x, mask)
        return x


class AttentionPooling(nn.Module):
    """SeqSleepNet's additive attention: (batch, tokens, width) > (batch, width)."""

    def __init__(self, width: int, size: int) -> None:
        super().__init__()
        self.score = nn.Sequential(
            nn.Linear(width, size), nn.Tanh(), nn.Linear(size, 1, bias=False)
        )

    def forward(self, x: Tensor) -> Tensor:
        return (self.score(x).softmax(1) * x).sum(1)


class TSFFM(nn.Module):
    """BiTS-SleepNet's fusion of as many temporal as spectral tokens: > (batch, tokens, width)."""

    def __init__(self, temporal: int, spectral: int, width: int, heads: int) -> None:
        super().__init__()
        self.project = nn.Linear(spectral, temporal)
        self.cross = nn.ModuleList(MultiHeadAttention(temporal, heads) for _ in range(2))
        self.joint = MultiHeadAttention(2 * temporal, heads)
        self.output = nn.Sequential(nn.Linear(2 * temporal, width), nn.LayerNorm(width))

    def forward(self, temporal: Tensor, spectral: Tensor) -> Tensor:
        spectral = self.project(spectral)
        from_temporal = self.cross[0](spectral, temporal)
        from_spectral = self.cross[1](temporal, spectral)
        x = torch.cat([from_temporal, from_spectral], -1)
        return self.output(self.joint(x, x))
