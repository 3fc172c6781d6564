"""`agreement`: how a run agrees with the scorer, as a validation paper reports it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import pandas as pd

from somnobench.data.dataset import Dataset, StoredRecording, load_dataset
from somnobench.errors import InputError, unknown
from somnobench.evaluation import metrics
from somnobench.evaluation.bland_altman import bland_altman
from somnobench.evaluation.metrics import MIN_SUBJECTS, interval
from somnobench.evaluation.sleep_measures import AT_THE_EDGES, MINUTES, stage_set
from somnobench.records.run import Run, outdated_note
from somnobench.results.compare import require_complete
from somnobench.results.confidence import Confidence, Staged, judge_confidence, read_staged
from somnobench.storage import Storage
from somnobench.textfiles import column_key
from somnobench.tracking.runs import find_run
from somnobench.training.stored import load_fit
from somnobench.workspace import WorkspaceLike, open_workspace
from somnobench_dashboards import caveats
from somnobench_dashboards.wording import Row, plural

NO_VALUE = "(no value)"
MOST_NUMBERS = 6  # a column with more distinct numbers is cut into ranges
RANGES = 4


LONGEST_IN_BED = 14  # hours
FEWEST_ALIKE = 3  # nights; two may share a margin by chance


WORST = 5
_BY_STAGE = {
    "sensitivity": metrics.recall,
    "specificity": metrics.specificity,
    "precision": metrics.precision,
    "f1": metrics.f1,
}


def group_subjects(dataset: Dataset, column: str, subjects: list[str]) -> pd.Categorical:
    """Each subject's group. The categories are in the order in which to show them."""
    heading = _heading(dataset, column)
    texts = pd.Series([dataset.attributes.get(name, {}).get(heading) for name in subjects])
    # A value that differs between a subject's nights is stored as "61 / 62".
    nights = texts.astype(object).fillna("nan").str.split(" / ").explode()
    numbers = pd.to_numeric(nights, errors="coerce").groupby(level=0).mean()
    is_numeric = np.isfinite(numbers[texts.notna()]).all()
    if is_numeric and numbers.nunique() > MOST_NUMBERS:
        ranges = numbers.groupby(pd.qcut(numbers, RANGES, duplicates="drop"), observed=True)
        texts = ranges.transform("min").combine(ranges.transform("max"), _range)
    texts = texts.astype(object)
    order = (numbers if is_numeric else texts).sort_values(kind="stable").index
    names = texts.fillna(NO_VALUE)
    return pd.Categorical(names, categories=names[order].unique())


def _range(low: float, high: float) -> str | None:
    if np.isnan(low):
        return None
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _heading(dataset: Dataset, column: str) -> str:
    headings = sorted({name for row in dataset.attributes.values() for name in row})
    if not headings:
        raise InputError(
            f"The dataset {dataset.name!r} has no columns about its subjects, so none is "
            f"{column!r}. Add it to the manifest, and run the same `somnobench data add` again "
            "with --keep-columns."
        )
    alike = [heading for heading in headings if column_key(heading) == column_key(column)]
    if column not in headings and len(alike) != 1:
        hint = unknown("subject column", column, headings)
        raise InputError(
            f"{hint} Columns come from the manifest of {dataset.name!r}. To store another, run "
            "the same `somnobench data add` again with --keep-columns."
        )
    return column if column in headings else alike[0]


def edge_problem(recordings: Sequence[StoredRecording]) -> str:
    """Why the wake before and after sleep is not the wake in bed; or "" if nothing shows that."""
    cohorts = defaultdict(list)
    for recording in recordings:
        cohorts[recording.origin.cohort if recording.origin else ""].append(recording)
    for cohort, own in cohorts.items():
        if problem := _problem(own):
            return f"{problem} (in the cohort {cohort!r})" if cohort else problem
    return ""


def _problem(recordings: Sequence[StoredRecording]) -> str:
    total = plural(len(recordings), "night")
    trimmed = sum(bool(recording.notes.get("trimmed")) for recording in recordings)
    if trimmed:
        return f"Wake was trimmed from {trimmed:,} of {total} by --trim-wake"

    if sign := sign_of_trimming(recordings):
        return f"The nights seem to have come trimmed: {sign}"
    hours = np.median([recording.scored for recording in recordings]) * MINUTES / 60
    if hours > LONGEST_IN_BED:
        return f"The recordings last about {hours:.0f} hours, far more than the time in bed"
    return ""


def sign_of_trimming(recordings: Sequence[StoredRecording]) -> str:
    """What shows that wake was cut from these nights; or "" if nothing does."""
    total = plural(len(recordings), "night")
    nights = [recording.stages.replace("?", "") for recording in recordings]
    slept = [night for night in nights if night.strip("0")]
    before = [len(night) - len(night.lstrip("0")) for night in slept]
    after = [len(night) - len(night.rstrip("0")) for night in slept]
    for place, margins in (("before", before), ("after", after)):
        if (margin := _shared_margin(margins)) is not None:
            return (
                f"{margins.count(margin):,} of {total} "
                f"have exactly {margin * MINUTES:g} min of wake {place} sleep"
            )
    return ""


def _shared_margin(margins: list[int]) -> int | None:
    """The epochs of wake at which the nights were cut, if they seem to be."""
    if len(margins) < FEWEST_ALIKE:
        return None
    counts = np.bincount(margins)
    usual = int(counts.argmax())
    # Many a recording is stopped at the last awakening, and short margins coincide by chance.
    needed = len(margins) * (0.5 if usual * MINUTES >= 5 else 0.9)
    return usual if counts[usual] >= max(needed, FEWEST_ALIKE) else None


@dataclass(frozen=True)
class Agreement:
    """Differences are the model minus the scorer. A key that ends in `_ci` holds a 95% interval."""

    run: str  # STUDY/RUN
    dataset: str  # that of the nights; in a transfer, the one that was tested on
    split: str
    simulated: bool
    subjects: int
    seeds: int
    stages: tuple[str, ...]
    scores: Row  # accuracy, kappa and macro_f1
    confusion: np.ndarray  # rows scored, columns predicted; the mean of the seeds
    by_stage: pd.DataFrame
    measures: pd.DataFrame  # a row for each, with its bias and limits
    nights: pd.DataFrame  # a row for each; the model's values are the mean of the seeds
    worst: pd.DataFrame  # the rows of `nights` with the lowest accuracy
    by: str | None
    groups: pd.DataFrame  # empty without `by`
    confidence: Confidence | None  # None for stages that were made elsewhere
    notes: tuple[str, ...]  # the first is on the time in bed


def agreement(
    run: str, *, by: str | None = None, stages: int = 5, workspace: WorkspaceLike = None
) -> Agreement:
    """Compares a run's sleep measures with the scorer's, night by night, from stored predictions.

    `by` is a column of the manifest that splits the subjects. `stages` merges the five stages into
    4 (W, light, deep, REM), 3 (W, NREM, REM) or 2 (W, sleep).
    """
    home = open_workspace(workspace)
    stage_set(stages)
    stored = find_run(home, run).run
    require_complete(stored, "compared with the scorer")
    return agreement_of(home.storage, stored, by, stages)


def agreement_of(storage: Storage, run: Run, by: str | None = None, stages: int = 5) -> Agreement:
    # A reused fit names the dataset that it was first trained on, which may have other columns.
    transfer = load_fit(storage, run.fits[0]).spec.transfer
    dataset = load_dataset(storage, (transfer or run.benchmark).dataset)
    subjects = sorted(run.subjects)
    groups = None if by is None else pd.Series(group_subjects(dataset, by, subjects), subjects)

    staged = read_staged(storage, run, stage_set(stages))
    counts = staged.counts(staged.epochs)
    matrices = staged.by_subject(counts)
    problem = edge_problem(dataset.recordings)
    measures = pd.DataFrame([_measure(staged, name, problem) for name in staged.scorer])
    nights = _nights(staged, counts)
    if groups is not None:
        nights.insert(2, "group", nights["subject"].map(groups).astype(str))
    return Agreement(
        run=run.name,
        dataset=dataset.name,
        split=run.benchmark.side,
        simulated=run.benchmark.simulated,
        subjects=matrices.shape[1],
        seeds=run.seeds,
        stages=staged.kinds.names,
        scores=_scores(matrices),
        confusion=matrices.sum(1).mean(0),
        by_stage=_by_stage(matrices, staged.kinds.names),
        measures=measures,
        nights=nights.sort_values(["subject", "recording"], ignore_index=True),
        worst=nights.nsmallest(WORST, "accuracy").reset_index(drop=True),
        by=by,
        groups=pd.DataFrame() if groups is None else _groups(staged, matrices, nights, groups),
        confidence=None if run.role == "external" else judge_confidence(staged),
        notes=tuple(_notes(run, staged, problem)),
    )


def _estimates(
    named: dict[str, metrics.Metric], matrices: np.ndarray
) -> dict[str, float | tuple[float, float]]:
    found: dict[str, float | tuple[float, float]] = {}
    for name, metric in named.items():
        estimate = interval(metric, matrices)
        found[name] = estimate.value
        found[f"{name}_ci"] = (estimate.low, estimate.high)
    return found


def _scores(matrices: np.ndarray) -> dict[str, float | tuple[float, float]]:
    return _estimates({name: metrics.METRICS[name] for name in metrics.OBJECTIVES}, matrices)


def _of_stage(metric: metrics.Metric, code: int, matrix: np.ndarray) -> np.ndarray:
    return metric(matrix)[..., code]


def _by_stage(matrices: np.ndarray, names: tuple[str, ...]) -> pd.DataFrame:
    """Of the stages that the scorer gave."""
    rows = []
    for code, stage in enumerate(names):
        if epochs := int(matrices[0, :, code].sum()):
            named: dict[str, metrics.Metric] = {
                name: partial(_of_stage, metric, code) for name, metric in _BY_STAGE.items()
            }
            rows.append({"stage": stage, "epochs": epochs, **_estimates(named, matrices)})
    return pd.DataFrame(rows)


def _pairs(staged: Staged, measure: str, chosen: np.ndarray) -> list[np.ndarray]:
    """What `bland_altman` takes, for the chosen nights."""
    seeds = len(staged.models)
    scorer = np.tile(staged.scorer[measure].to_numpy()[chosen], seeds)
    model = np.concatenate([own[measure].to_numpy()[chosen] for own in staged.models])
    owners, _ = pd.factorize(staged.nights["subject"])
    return [scorer, model, np.tile(owners[chosen], seeds)]


def _measure(staged: Staged, name: str, problem: str) -> dict[str, object]:
    by_scorer = staged.scorer[name].notna().to_numpy()
    by_model = np.any([own[name].notna() for own in staged.models], 0)
    paired = by_scorer & by_model
    return {
        "measure": name,
        "meaningful": not (problem and name in AT_THE_EDGES),
        "nights": int(paired.sum()),
        "subjects": staged.nights["subject"][paired].nunique(),
        "only_scorer": int((by_scorer & ~by_model).sum()),
        "only_model": int((by_model & ~by_scorer).sum()),
        **asdict(bland_altman(*_pairs(staged, name, paired))),
    }


def _nights(staged: Staged, counts: np.ndarray) -> pd.DataFrame:
    nights = staged.nights.copy()
    for name in metrics.OBJECTIVES:
        nights[name] = metrics.METRICS[name](counts).mean(0)
    model = pd.concat(staged.models).groupby(level=0).mean()
    for measure in staged.scorer:
        nights[f"scorer_{measure}"] = staged.scorer[measure]
        nights[f"model_{measure}"] = model[measure]
    return nights


def _groups(
    staged: Staged, matrices: np.ndarray, nights: pd.DataFrame, groups: pd.Series
) -> pd.DataFrame:
    of_subjects = groups[np.unique(nights["subject"])]
    rows = []
    for group in of_subjects.cat.remove_unused_categories().cat.categories:
        members = (of_subjects == group).to_numpy()
        chosen = (nights["group"] == group).to_numpy()
        sleep = bland_altman(*_pairs(staged, "total_sleep_time", chosen))
        worst = nights[chosen].nsmallest(1, "accuracy")
        row = {
            "group": group,
            "subjects": int(members.sum()),
            "nights": int(chosen.sum()),
            **_scores(matrices[:, members]),
            "total_sleep_time_bias": sleep.bias,
            "total_sleep_time_bias_ci": sleep.bias_ci,
            "worst_night": worst["recording"].item(),
        }
        rows.append(row)
    return pd.DataFrame(rows)


def _notes(run: Run, staged: Staged, problem: str) -> list[str]:
    notes = []
    if problem:
        notes.append(
            f"{problem}. So efficiency, sleep latency, the final wake and minutes of W "
            "say where the nights were cut, and are not clinical values: do not quote them."
        )
    else:
        notes.append("A night's first to last scored epoch is taken as its time in bed.")
    if gapped := int((staged.nights["unscored_minutes"] > 0).sum()):
        notes.append(
            f"Unscored epochs or gaps in {plural(gapped, 'night')} count as neither sleep nor "
            "wake, for the scorer and the model alike."
        )
    if run.role == "external":
        notes.append(caveats.EXTERNAL)
    elif run.seeds > 1:
        notes.append(
            f"A night's value is the mean of {run.seeds} seeds. The limits are those of one "
            "trained model, and seeds do not count as more nights."
        )
    if len(run.subjects) < MIN_SUBJECTS:
        notes.append(f"Intervals and tests need at least {MIN_SUBJECTS} subjects.")
    if run.benchmark.side == "validation":
        notes.append("These are validation subjects, on which the search chose. That flatters.")
    if run.tuned:
        notes.append(f"The recipe was tuned on {run.tuned} of these subjects, which flatters it.")
    if run.pretrained:
        notes.append(caveats.PRETRAINED)
    if outdated := outdated_note([run]):
        notes.append(outdated)
    return notes
