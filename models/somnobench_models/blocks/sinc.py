"""BiTS-SleepNet's spectral branch: learned band-pass filters and the log-variance of what they pass."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from somnobench_models.blocks.layers import Conv, ConvUnit, Norm

TAPS = 31
MIN_BANDWIDTH = 2  # Hz


class SincFilters(nn.Module):
    """(batch, channels, samples) > (batch, filters * channels, samples), ordered by filter."""

    def __init__(self, filters: int, sfreq: float) -> None:
        super().__init__()
        self.narrowest = min(MIN_BANDWIDTH / sfreq, 0.25)
        # In cycles per sample: in Hz, the optimiser's steps would be too small to move them.
        self.cutoffs = nn.Parameter(torch.rand(2, filters, 1) * min(48 / sfreq, 0.48))

    def bands(self) -> tuple[Tensor, Tensor]:
        a, b = self.cutoffs
        low = a.abs().clamp_max(0.5 - self.narrowest)
        return low, (low + self.narrowest + (b - a).abs()).clamp_max(0.5)

    def kernels(self) -> Tensor:
        """(filters, taps), each with a peak of 1."""
        low, high = self.bands()
        n = torch.arange(TAPS, device=low.device) - TAPS // 2
        ideal = (high * torch.sinc(2 * high * n) - low * torch.sinc(2 * low * n)) / (high - low)
        return ideal * torch.hamming_window(TAPS, periodic=False, device=low.device)

    def forward(self, x: Tensor) -> Tensor:
        passed = functional.conv1d(x.flatten(0, 1).unsqueeze(1), self.kernels().unsqueeze(1), padding=TAPS // 2)
        return passed.unflatten(0, x.shape[:2]).transpose(1, 2).flatten(1, 2)


class SFEB(nn.Module):
    """(batch, channels, samples) > (batch, width, windows). Each of four groups of filters has its own time scale."""

    def __init__(
        self, channels: int, sfreq: float, filters: int, maps: int, width: int, windows: int, stride: int
    ) -> None:
        """`filters` and `maps` are per group."""
        super().__init__()
        self.windows, self.sinc = windows, SincFilters(4 * filters, sfreq)
        kernels = [max(1, int(sfreq / part)) for part in (2, 4, 8, 16)]
        self.scales = nn.ModuleList(Conv(filters * channels, maps, kernel, stride) for kernel in kernels)
        self.mix = nn.Sequential(Norm(4 * maps), ConvUnit(Conv(4 * maps, width, 1), nn.SiLU))

    def forward(self, x: Tensor) -> Tensor:
        groups = self.sinc(x).chunk(4, 1)  # 16 x 3000
        x = self.mix(torch.cat([conv(group) for conv, group in zip(self.scales, groups, strict=True)], 1))  # 24 x 3000
        size = x.shape[-1] // self.windows
        x = x[..., : size * self.windows].unflatten(-1, (self.windows, size)).float()
        return x.var(-1, correction=0).clamp(1e-6, 1e6).log()
