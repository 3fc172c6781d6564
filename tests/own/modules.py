"""Plain modules, as users write them."""

import torch
from torch import nn


class Epoch(nn.Module):
    def __init__(self, n_chans, n_outputs, width=8, norm=True, bias=False, act=nn.ReLU):
        super().__init__()
        self.filters = nn.Conv1d(n_chans, width, 50, stride=25, bias=bias)
        self.norm = nn.BatchNorm1d(width) if norm else nn.Identity()
        self.classifier = nn.Linear(width, n_outputs)

    def forward(self, x):
        power = self.filters(x).square().mean(-1).add(1e-4).log()
        return self.classifier(self.norm(power)).squeeze()


class Described(nn.Module):
    def __init__(self, in_channels=1, num_classes=2, n_times=10, fs=1, kernels=(3, 5), rate=0):
        super().__init__()
        self.given = (in_channels, num_classes, n_times, fs, kernels, rate)
        self.out = nn.LazyLinear(num_classes)

    def forward(self, x):
        return self.out(x.flatten(1))


class Sequence(nn.Module):
    """Its logits are the first five samples of each epoch."""

    def __init__(self, stages_first=False):
        super().__init__()
        self.stages_first = stages_first
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, x):
        _, _, _, _ = x.shape
        logits = self.scale * x[:, :, 0, :5]
        return logits.mT if self.stages_first else logits


class Fixed(nn.Module):
    def __init__(self, seq_len=7):
        super().__init__()
        self.places = nn.Parameter(torch.zeros(seq_len, 5))

    def forward(self, x):
        return x[:, :, 0, :5] + self.places


def with_softmax(n_chans):
    return nn.Sequential(Epoch(n_chans, 5), nn.Softmax(-1))


def four_stages(n_chans):
    return Epoch(n_chans, 4)


def needs_a_width(n_chans, width):
    return Epoch(n_chans, 5, width)


def no_module():
    return 3


built = Epoch(1, 5)
