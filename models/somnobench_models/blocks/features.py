"""Layers on the features of each epoch, over (batch, length, features)."""

import torch
from torch import Tensor, nn

from somnobench_models.blocks.layers import Conv, Dropout

LIMIT = 4  # deviations of the training subjects


class Squash(nn.Module):
    """Standardised features > a row in which missing values are 0 and outliers are bounded."""

    def forward(self, x: Tensor) -> Tensor:
        return LIMIT * (x.flatten(1).nan_to_num(0) / LIMIT).tanh()


class Neighbourhood(nn.Module):
    """Adds a convolution over each epoch and the two that lie `distance` away."""

    def __init__(self, width: int, distance: int, dropout: float) -> None:
        super().__init__()
        self.conv = Conv(width, width, 3, dilation=distance, bias=True)
        self.dropout = Dropout(dropout)

    def forward(self, x: Tensor, mask: Tensor) -> Tensor:
        """(batch, length, width) > the same"""
        real = x * mask.unsqueeze(-1)
        return x + self.dropout(self.conv(real.mT).mT.relu())


class Noise(nn.Module):
    """While training. `offset` is drawn for each window, as if of another sleeper."""

    def __init__(self, offset: float, each_epoch: float) -> None:
        super().__init__()
        self.offset = offset
        self.each_epoch = each_epoch

    def forward(self, x: Tensor) -> Tensor:
        if self.training and self.offset:
            x = x + self.offset * torch.randn_like(x[:, :1])
        if self.training and self.each_epoch:
            x = x + self.each_epoch * torch.randn_like(x)
        return x
