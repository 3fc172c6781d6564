"""Seeded, simulated nights of EEG, EOG and EMG, written as EDF files in the plain layout.

Each stage has its own rhythms and events. Scoring is kept from being trivial in the ways that real
scoring is: subjects differ, some epochs look like a neighbouring stage, and N1 and REM have nearly
the same EEG.
"""

from pathlib import Path

import edfio
import numpy as np

from somnobench.errors import InputError
from somnobench_models.stages import EPOCH_SECONDS, STAGES

EQUIPMENT = "Somnobench-simulated"
CHANNELS = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal", "EMG submental")
W, N1, N2, N3, REM = range(5)

# Per stage: the strength of delta, theta, alpha and beta (microvolts RMS) and of muscle tone; the
# spindles, K-complexes and rapid eye movements per epoch; and the strength of slow eye movements.
_TRAITS = np.array(
    [
        [6.0, 4.0, 10.0, 5.5, 11.0, 0.0, 0.0, 3.0, 6.0],
        [9.0, 8.0, 4.5, 3.2, 6.5, 0.1, 0.1, 0.3, 16.0],
        [15.0, 8.0, 3.0, 2.0, 5.0, 3.5, 1.2, 0.0, 4.0],
        [36.0, 9.0, 2.5, 1.4, 4.5, 1.2, 1.5, 0.0, 3.0],
        [8.0, 8.5, 3.0, 3.0, 2.8, 0.0, 0.0, 3.5, 6.0],
    ]
)
_LOOKALIKES = np.array([(N1, N1), (W, N2), (N1, N3), (N2, N2), (N1, N2)])
_AMBIGUOUS = 0.26  # the share of epochs that drift toward a lookalike
_STRETCH = 5  # epochs


_FEWEST_EPOCHS = 60  # a shorter night has no room for two cycles of sleep


def simulate_hypnogram(epochs: int, random: np.random.Generator) -> np.ndarray:
    """Cycles of about 90 minutes, with deep sleep early and REM late. A short night has two."""
    cycles = max(2, round(epochs / 180))
    bouts = [(W, 8.0 * cycles)]
    for late in np.linspace(0, 1, cycles):
        bouts += [(N1, 8), (N2, 35), (N3, 48 - 38 * late), (N2, 20), (W, 4)]
        bouts += [(N1, 5), (N2, 18), (REM, 22 + 24 * late), (W, 7)]
    bouts.append((W, 4.0 * cycles))
    stages, lengths = np.array(bouts).T
    ends = np.cumsum(lengths * random.lognormal(0, 0.3, len(lengths)))
    middles = (np.arange(epochs) + 0.5) / epochs
    night = stages[np.searchsorted(ends / ends[-1], middles)].astype(np.int8)
    arousals = np.flatnonzero(random.random(epochs) < 0.015)
    night[arousals] = random.choice([W, N1], len(arousals))
    return night


def _traits(stages: np.ndarray, personal: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(traits, epochs, 1): each epoch's stage, blended with the one before or with a lookalike."""
    epochs = len(stages)
    # A drift lasts for a stretch, so that context cannot undo all of it.
    stretch = np.cumsum(random.random(epochs) < 1 / _STRETCH)
    side = random.integers(2, size=epochs + 1)[stretch]
    drifting = random.random(epochs + 1)[stretch] < _AMBIGUOUS
    before = np.roll(stages, 1)
    changes = before != stages
    other = np.where(changes, before, _LOOKALIKES[stages, side])
    strong = random.uniform(0.3, 1, epochs)
    weak = random.uniform(0, 0.2, epochs)
    blend = np.where(drifting | changes, strong, weak)[:, None]
    traits = (1 - blend) * _TRAITS[stages] + blend * _TRAITS[other]
    return (traits * personal * random.lognormal(0, 0.15, traits.shape)).T[:, :, None]


def simulate_night(
    epochs: int, sfreq: int, seed: int, subject: int, night: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Signals (channels, time) in microvolts, and stages. A subject's traits last over nights."""
    person = np.random.default_rng([seed, subject])
    personal = person.lognormal(0, 0.15, _TRAITS.shape[1:])
    gain = person.lognormal(0, 0.15, (len(CHANNELS), 1))
    alpha_hz = person.normal(10, 0.6)
    spindle_hz = person.normal(13.2, 0.4)
    random = np.random.default_rng([seed, subject, night + 1])
    stages = simulate_hypnogram(epochs, random)
    traits = _traits(stages, personal, random)
    delta, theta, alpha, beta, tone, spindles, complexes, saccades, rolling = traits
    samples = EPOCH_SECONDS * sfreq
    hz = np.fft.rfftfreq(epochs * samples, 1 / sfreq)
    seconds = np.arange(samples) / sfreq

    def noise(spectrum: np.ndarray) -> np.ndarray:
        phases = np.exp(2j * np.pi * random.random(len(hz)))
        wave = np.fft.irfft(spectrum * phases, epochs * samples)
        return (wave / wave.std()).reshape(epochs, samples)

    def rhythm(centre: float, width: float) -> np.ndarray:
        return noise(np.exp(-0.5 * ((hz - centre) / width) ** 2))

    def events(rate: np.ndarray, width: float, frequency: float) -> np.ndarray:
        """Wavelets of unit height, at random times."""
        waves = np.zeros((epochs, samples))
        for epoch in np.repeat(np.arange(epochs), random.poisson(rate[:, 0])):
            lag = seconds - random.uniform(1, EPOCH_SECONDS - 1)
            waves[epoch] += np.exp(-0.5 * (lag / width) ** 2) * np.sin(2 * np.pi * frequency * lag)
        return waves

    slow = delta * rhythm(1.2, 0.8) + 70 * events(complexes, 0.35, 0.9)
    middle = theta * rhythm(5.5, 1.3) + 24 * events(spindles, 0.35, spindle_hz)
    awake = alpha * rhythm(alpha_hz, 0.7)
    eyes = 110 * events(saccades, 0.15, 1.2) + rolling * rhythm(0.3, 0.12)
    pink = (hz > 0.3) / np.sqrt(np.maximum(hz, 0.3))
    fast = np.exp(-0.5 * ((hz - 22) / 6) ** 2)
    signals = [
        slow + middle + 0.7 * awake + beta * noise(fast) + 0.12 * eyes + 5 * noise(pink),
        0.6 * slow + 0.7 * middle + 1.3 * awake + 0.7 * beta * noise(fast) + 5 * noise(pink),
        eyes + 0.3 * slow + 7 * noise(pink),
        tone * noise(1.0 * (hz > 10)),
    ]
    return gain * np.reshape(signals, (len(CHANNELS), -1)), stages


def _trace(label: str, values: np.ndarray, sfreq: int) -> edfio.EdfSignal:
    limits = (-800, 800)
    return edfio.EdfSignal(
        values.clip(*limits), sfreq, label=label, physical_dimension="uV", physical_range=limits
    )


def write_cohort(
    folder: Path,
    subjects: int = 12,
    epochs: int = 240,
    nights: int = 1,
    sfreq: int = 100,
    seed: int = 0,
) -> list[Path]:
    """Writes the nights, their hypnograms and a manifest. Returns the EDF files."""
    folder.mkdir(parents=True, exist_ok=True)
    files, manifest = [], ["subject,signal,hypnogram,group"]
    for subject in range(subjects):
        for night in range(nights):
            signals, stages = simulate_night(epochs, sfreq, seed, subject, night)
            file = folder / f"sim{subject:03d}-night{night + 1}.edf"
            traces = [_trace(name, signals[row], sfreq) for row, name in enumerate(CHANNELS)]
            edfio.Edf(traces, recording=edfio.Recording(equipment_code=EQUIPMENT)).write(file)
            file.with_suffix(".txt").write_text("".join(f"{STAGES[stage]}\n" for stage in stages))
            manifest.append(f"sim{subject:03d},{file.name},{file.stem}.txt,{'ab'[subject % 2]}")
            files.append(file)
    (folder / "manifest.csv").write_text("\n".join(manifest) + "\n")
    return files


def simulate_recordings(
    folder: str | Path, *, subjects: int = 12, epochs: int = 240, seed: int = 0
) -> list[Path]:
    """Writes a night and its hypnogram for each subject, and returns the EDF files.

    Another seed gives other people under the same ids. The folder must be new or empty.
    """
    for flag, value, least in (
        ("--subjects", subjects, 1),
        ("--epochs", epochs, _FEWEST_EPOCHS),
        ("--seed", seed, 0),
    ):
        if value < least:
            raise InputError(f"{flag} is {value}. Give at least {least}.")
    path = Path(folder).expanduser()
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists already, and is no empty folder. Name a new one.")
    return write_cohort(path, subjects=subjects, epochs=epochs, seed=seed)
