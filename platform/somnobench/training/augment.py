"""Augmentation of raw signals, on whatever device they are."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from somnobench_models.settings import Phase
from somnobench_models.stages import EPOCH_SECONDS
from somnobench_models.user_code import using

SCALED_MICROVOLTS = 25  # what one unit of a scaled signal is taken to be
NOTCH_HERTZ = 2
BLANK_DEVIATION = 0.01


def _like(x: Tensor, values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float32)).to(x.device, non_blocking=True)


def distort(x: Tensor, probability: float, random: np.random.Generator, scaled: bool) -> Tensor:
    """SleePyCo's six distortions in turn. Each epoch gets each with this probability."""
    samples = x.shape[-1]
    sfreq = samples / EPOCH_SECONDS
    microvolt = 1 / SCALED_MICROVOLTS if scaled else 1
    per_epoch = (*x.shape[:2], 1, 1)
    time = torch.arange(samples, device=x.device)

    def size(low: float, high: float, otherwise: float = 0) -> Tensor:
        chosen = random.random(per_epoch) < probability
        return _like(x, np.where(chosen, random.uniform(low, high, per_epoch), otherwise))

    x = x * size(0.5, 2, otherwise=1)

    source = time - (size(-3, 3) * sfreq).round().long()
    is_inside = (source >= 0) & (source < samples)
    x = x.gather(-1, source.clamp(0, samples - 1).expand_as(x)) * is_inside

    x = x + size(-10, 10) * microvolt

    gap = size(0, 3) * sfreq
    gap_start = _like(x, random.random(per_epoch)) * (samples - gap)
    x = x * ((time < gap_start) | (time >= gap_start + gap))

    x = x + torch.randn_like(x) * size(0, 0.2) * microvolt

    highest_edge = min(30, sfreq / 2 - NOTCH_HERTZ)
    if highest_edge <= 0.5:  # the rate leaves no room for a notch
        return x
    lower_edge = size(0.5, highest_edge)
    return torch.where(lower_edge > 0, notch(x, lower_edge + NOTCH_HERTZ / 2, sfreq), x)


def notch(x: Tensor, centre: Tensor, sfreq: float) -> Tensor:
    """A causal second-order notch at `centre` Hz, which may differ between epochs.

    It is applied as a spectrum, since PyTorch has no recursive filter.
    """
    samples = x.shape[-1]
    points = samples + samples // 5  # the filter's ringing ends within the added zeros
    angles = 2 * math.pi * torch.fft.rfftfreq(points, device=x.device)
    distance = angles.cos() - (2 * math.pi * centre / sfreq).cos()
    damping = math.tan(math.pi * NOTCH_HERTZ / sfreq) * angles.sin()
    response = distance / (distance + 1j * damping)
    return torch.fft.irfft(torch.fft.rfft(x, points) * response, points)[..., :samples]


def blank_span(
    x: Tensor, probability: float, random: np.random.Generator, wraps: bool = False
) -> Tensor:
    """From 0.1% to a third of a window, on a log scale, goes blank in all channels.

    A span that `wraps` starts anywhere, and goes on at the window's start. Others lie inside it.
    """
    windows, length, _, samples = x.shape
    per_window = (windows, 1, 1, 1)
    share = np.exp(random.uniform(math.log(0.001), math.log(0.33), per_window))
    share *= random.random(per_window) < probability
    start = random.random(per_window) * (1 if wraps else 1 - share)
    total = length * samples
    time = torch.arange(total, device=x.device).view(length, 1, samples) / total
    time = time + (time < _like(x, start))  # what precedes the span is reached from the end
    return _blank(x, time < _like(x, start + share), mean=x.mean((1, 2, 3), keepdim=True))


def blank_channel(
    x: Tensor, probability: float, random: np.random.Generator, own_mean: bool = False
) -> Tensor:
    """One channel of a window goes blank. A lone channel never does."""
    windows, _, channels, _ = x.shape
    if channels == 1:
        return x
    per_window = (windows, 1, 1, 1)
    is_drawn = np.arange(channels)[:, None] == random.integers(channels, size=per_window)
    chosen = random.random(per_window) < probability
    mean = x.mean((1, 3) if own_mean else (1, 2, 3), keepdim=True)
    return _blank(x, _like(x, is_drawn & chosen) > 0, mean)


def _blank(x: Tensor, where: Tensor, mean: Tensor) -> Tensor:
    """Faint noise about `mean` takes the signal's place."""
    noise = mean + BLANK_DEVIATION * torch.randn_like(x)
    return torch.where(where, noise, x)


def augment(x: Tensor, phase: Phase, random: np.random.Generator, scaled: bool = False) -> Tensor:
    """`x` is (windows, length, channels, samples), in microvolts unless it is `scaled`.

    Jitter, shift and reversal are drawn once per batch.
    """
    windows, length, channels, samples = x.shape
    per_epoch = (windows, length, 1, 1)

    def draw(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.astype(np.float32)).to(x.device, non_blocking=True)

    def chosen(probability: float) -> Tensor:
        """1 for the epochs that are to change, and 0 for the others."""
        return draw(random.random(per_epoch) < probability)

    if phase.jitter:  # moves the epoch borders along the joined window
        offset = round(random.uniform(-1, 1) * phase.jitter * samples / EPOCH_SECONDS)
        joined = x.transpose(1, 2).flatten(2)
        x = joined.roll(offset, -1).unflatten(2, (length, samples)).transpose(1, 2)
    if random.random() < phase.shift:
        half = samples // 2
        x = x.roll(int(random.integers(-half, half + 1)), -1)
    if random.random() < phase.reverse:
        x = x.flip(-1)
    if phase.warp:  # time moves by a smooth curve of about a quarter second, fixed at both ends
        inner_knots = random.normal(0, samples / 120, (windows, length, 6))
        knots = np.pad(inner_knots, [(0, 0), (0, 0), (1, 1)])
        curve = interpolate(draw(knots), samples, mode="linear", align_corners=True)
        x = _read_displaced(x, curve.unsqueeze(2) * chosen(phase.warp))
    if phase.gain:  # one for each channel of a window
        log_gain = draw(random.normal(0, 0.2, (windows, 1, channels, 1)))
        x = x * (log_gain * chosen(phase.gain)[:, :1]).exp()
    if phase.noise:
        deviation = 0.1 * x.std(-1, keepdim=True) * chosen(phase.noise)
        x = x + torch.randn_like(x) * deviation
    if phase.erase:  # up to a third of the epoch
        centre = draw(random.uniform(0, samples, per_epoch))
        reach = draw(random.uniform(0, samples / 6, per_epoch)) * chosen(phase.erase)
        distance = (torch.arange(samples, device=x.device) - centre).abs()
        x = x * (distance >= reach)
    if phase.distort:
        x = distort(x, phase.distort, random, scaled)
    if phase.blank:
        x = blank_span(x, phase.blank, random, phase.blank_wraps)
    if phase.blank_channel:
        x = blank_channel(x, phase.blank_channel, random, phase.blank_own_mean)
    return x


def own_augmentation(epochs: Tensor, stored: str) -> Tensor:
    """A user's function, or an instance of their class, from (epochs, *view) to the same shape."""
    with using(stored, "augmentation") as change:
        return (change() if isinstance(change, type) else change)(epochs)


def _read_displaced(x: Tensor, displacement: Tensor) -> Tensor:
    """Each sample is read from `displacement` samples later, by linear interpolation."""
    samples = x.shape[-1]
    where = torch.arange(samples, device=x.device) + displacement
    where = where.clamp(0, samples - 1).expand_as(x)
    before = x.gather(-1, where.floor().long())
    after = x.gather(-1, where.ceil().long())
    return torch.lerp(before, after, where.frac())
