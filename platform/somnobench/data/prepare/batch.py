"""Prepares many recordings at once, and keeps the faults of bad files to report them together."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from statistics import mode

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from somnobench.data.dataset import StoredRecording
from somnobench.data.layouts.base import Source
from somnobench.data.prepare.night import BadFile
from somnobench.data.signals.channels import (
    default_channels,
    find_channel,
    has_channel,
    lasting_name,
)
from somnobench.data.signals.formats import read_header
from somnobench.data.signals.header import Header
from somnobench.errors import InputError, warn
from somnobench_dashboards.wording import plural
from somnobench_models.stages import EPOCH_SECONDS

_MOST_NAMED = 100


def progress_bar() -> Progress:
    """Draws on standard error, and only where someone is watching."""
    console = Console(stderr=True)
    watched = console.is_terminal or console.is_jupyter
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(
        *columns, console=console, transient=True, disable=not watched, redirect_stdout=False
    )


def _stored_name(headers: Sequence[Header], name: str) -> str:
    holder = next((header for header in headers if has_channel(header, name)), headers[0])
    return lasting_name(holder, name)


def choose_channels(
    headers: Sequence[Header], asked: Sequence[str] | None, usual: Sequence[str]
) -> tuple[str, ...]:
    """Those that were `asked` for, or else the layout's `usual` ones, or those that all have."""
    if asked is not None:
        names = [asked] if isinstance(asked, str) else asked
        return tuple(_stored_name(headers, name) for name in names)
    montages = Counter(tuple(default_channels(header)) for header in headers)
    wanted = usual or max(montages, key=montages.__getitem__)
    counts = {name: sum(has_channel(header, name) for header in headers) for name in wanted}
    in_all = [name for name, count in counts.items() if count == len(headers)]
    in_most = [name for name, count in counts.items() if count > len(headers) / 2]
    # One odd file must not cost a public set its papers' channels: it is reported instead.
    chosen = (in_most if usual else in_all or in_most) or list(counts)
    if left := [name for name in counts if name not in chosen]:
        warn(
            f"Not every recording has {', '.join(left)}, so the dataset goes without. "
            "Choose with --channels."
        )
    return tuple(chosen)


def choose_sfreq(headers: Sequence[Header], channels: Sequence[str]) -> float:
    """The commonest rate of the recordings' fastest channels, and of equals the lowest."""
    rates: Counter[float] = Counter()
    for header in headers:
        with suppress(InputError, ValueError):  # preparing the recording reports it
            signals = [signal for name in channels for _, signal in find_channel(header, name)]
            samples = round(max(signal.rate for signal in signals) * EPOCH_SECONDS)
            rates[max(samples, 1) / EPOCH_SECONDS] += 1
    chosen = min(rates, key=lambda rate: (-rates[rate], rate), default=100)
    if len(rates) > 1:
        listed = ", ".join(f"{rate:g}" for rate in sorted(rates))
        warn(
            f"The recordings come at {listed} Hz. All are stored at {chosen:g} Hz; "
            "--sfreq chooses another rate."
        )
    return chosen


def _cause(problem: str, source: Source) -> str:
    """The first sentence, without what differs from night to night: files, and unquoted numbers."""
    for file in filter(None, (source.signal, source.hypnogram, *source.candidates)):
        problem = problem.replace(str(file), "").replace(file.name, "")
    sentence = re.split(r"\. (?=[A-Z])", problem)[0]
    return re.sub(r"('[^']*')|\S+\.\w+|[\d\W]|s\b", r"\1", sentence)


class Batch:
    """Each source is waiting, bad or prepared. It is known by its place in `sources`."""

    def __init__(self, sources: list[Source], jobs: int) -> None:
        self.sources = sources
        self.jobs = jobs
        self.bad = {place: each.problem for place, each in enumerate(sources) if each.problem}
        self.prepared: dict[int, StoredRecording] = {}

    def usable(self) -> dict[int, Source]:
        return {place: each for place, each in enumerate(self.sources) if place not in self.bad}

    def read_headers(self) -> dict[int, Header]:
        headers = {}
        for place, source in self.usable().items():
            try:
                headers[place] = read_header(source.signal)
            except InputError as error:
                self.bad[place] = str(error)
        return headers

    def check_units(self, headers: Mapping[int, Header], channels: Sequence[str]) -> None:
        """Only voltages are converted, so any other channel needs one unit in all recordings."""
        for name in channels:
            units = {}
            for place, header in headers.items():
                with suppress(InputError):  # preparing the recording reports it
                    _, signal = find_channel(header, name)[0]
                    if signal.unit:
                        units[place] = "volts" if signal.microvolts else signal.unit.casefold()
            usual = mode(units.values()) if units else None
            self.bad |= {
                place: f"{headers[place].path} has {name!r} in {unit!r}, and others have it in "
                f"{usual!r}. Export all in one unit, or choose other --channels."
                for place, unit in units.items()
                if unit != usual
            }

    def prepare(self, prepare_one: Callable[[int, Source], StoredRecording]) -> None:
        # Threads, because NumPy, SciPy and hashing release the interpreter, and because processes
        # need a guarded main module.
        pool = ThreadPoolExecutor(self.jobs)
        done = {}
        try:
            places = {
                pool.submit(prepare_one, place, source): place
                for place, source in self.usable().items()
            }
            with progress_bar() as bar:
                for future in bar.track(as_completed(places), len(places), description="Preparing"):
                    try:
                        done[places[future]] = future.result()
                    except BadFile as error:
                        self.bad[places[future]] = str(error)
                        # These hold the night's arrays.
                        error.__traceback__ = error.__cause__ = error.__context__ = None
        finally:
            pool.shutdown(cancel_futures=True)
        self.prepared = dict(sorted(done.items()))

    @property
    def problems(self) -> str:
        """Each cause once, as its first recording has it, and then the others' names."""
        causes = defaultdict(list)
        for place, problem in sorted(self.bad.items()):
            causes[_cause(problem, self.sources[place])].append(place)
        lines = []
        for first, *others in causes.values():
            lines.append(f"\n  {self.bad[first]}")
            if names := [self.sources[place].name for place in others[:_MOST_NAMED]]:
                rest = " ..." if len(others) > len(names) else ""
                lines.append(f"\n    Likewise {len(others):,} more: {', '.join(names)}{rest}")
        return "".join(lines)

    def refuse_bad(self, skip_bad: bool) -> None:
        if not self.bad or (skip_bad and self.prepared):
            return
        remedy = "No dataset was made"
        if self.prepared:
            remedy = "Mend them, or pass --skip-bad to go on without them"
        share = f"{len(self.bad)} of {plural(len(self.sources), 'recording')}"
        raise InputError(f"{share} cannot be used. {remedy}:{self.problems}")
