"""Learnt band powers: Gabor filters, as in LEAF (Zeghidour et al., 2021)."""

import math

import torch
from torch import Tensor, nn

SECONDS = 2  # that a filter spans
HOPS = 4  # within that span
LOWEST, HIGHEST = 1, 30  # Hz, of the centres at the start
FLOOR = 1e-6  # of a power, in a signal that was scaled within its night


class GaborPowers(nn.Module):
    """(batch, channels, samples) > (batch, channels * filters * 2, tokens)

    Each token has the logarithm of each band's power in its own time, and in the whole epoch.
    """

    def __init__(self, sfreq: float, filters: int, tokens: int) -> None:
        super().__init__()
        self.sfreq = sfreq
        self.tokens = tokens
        self.taps = HOPS * round(SECONDS * sfreq / HOPS)
        highest = min(HIGHEST, 0.45 * sfreq)
        roots = torch.linspace(math.sqrt(LOWEST), math.sqrt(highest), filters)
        self.root_centre = nn.Parameter(roots)
        self.log_width = nn.Parameter((0.3 * roots).log())  # the deviation, in Hz

    def kernels(self) -> Tensor:
        """(taps, 2 * filters): the cosines, and then the sines."""
        steps = torch.arange(self.taps, device=self.root_centre.device)
        angle = (2 * math.pi / self.sfreq) * (steps - (self.taps - 1) / 2).unsqueeze(1)
        taper = torch.sin(math.pi * (steps + 0.5) / self.taps).unsqueeze(1)
        envelope = taper * torch.exp(-0.5 * (angle * self.log_width.exp()).square())
        envelope = envelope / envelope.sum(0)
        phase = angle * self.root_centre.square()
        return torch.cat([envelope * phase.cos(), envelope * phase.sin()], 1)

    def forward(self, x: Tensor) -> Tensor:
        frames = x.unfold(-1, self.taps, self.taps // HOPS)
        power = (frames @ self.kernels()).float().square()  # (batch, channels, frames, 2 * filters)
        count = power.shape[2] // self.tokens
        local = power[:, :, : count * self.tokens].unflatten(2, (self.tokens, count)).mean(3)
        local = local.unflatten(-1, (2, -1)).sum(-2)  # (batch, channels, tokens, filters)
        whole = local.mean(2, keepdim=True).expand_as(local)
        return (torch.cat([local, whole], -1) + FLOOR).log().mT.flatten(1, 2)
