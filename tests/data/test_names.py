import random
from pathlib import Path

from somnobench.data.layouts import base
from somnobench.data.layouts.base import closest_signals, name_of

ROOT = Path("/lab")


def by_brute_force(signals, file):
    other = name_of(file, ROOT)
    own = {signal: name_of(signal, ROOT) for signal in signals}
    fitting = {
        signal: name.likeness(other)
        for signal, name in own.items()
        if name.folders == other.folders and name.fits(other)
    }
    return [signal for signal in fitting if fitting[signal] == max(fitting.values())]


def test_the_index_finds_what_setting_each_file_beside_each_recording_finds():
    draw = random.Random(0)
    parts = ["anna", "ben", "sub", "left", "1", "2", "01", "psg", "hypnogram"]

    def paths(count, suffix):
        stems = ["_".join(draw.choices(parts, k=draw.randint(1, 4))) for _ in range(count)]
        return sorted({ROOT / draw.choice(["", "edf", "x"]) / f"{stem}{suffix}" for stem in stems})

    owned = 0
    for _ in range(20):
        signals, files = paths(15, ".edf"), paths(15, ".txt")
        found = closest_signals(ROOT, signals, files)
        assert found == {file: by_brute_force(signals, file) for file in files}
        owned += sum(map(bool, found.values()))
    assert owned > 100


def test_a_file_is_set_beside_its_own_recording_alone(monkeypatch):
    people = [f"{one}{other}x" for one in "abcdefghij" for other in "abcdefghij"]
    stems = [*(f"sub_{name}_1" for name in people), *(f"p{number}" for number in range(100))]
    signals = [ROOT / f"{stem}.edf" for stem in stems]
    files = [ROOT / f"scoring_{stem}.txt" for stem in stems]
    looks = []
    fits = base.Name.fits
    monkeypatch.setattr(base.Name, "fits", lambda *pair: looks.append(pair) or fits(*pair))
    assert list(closest_signals(ROOT, signals, files).values()) == [[each] for each in signals]
    assert len(looks) == len(files)
