"""Lays out a paper's tables, and the runs that fill them."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from somnobench.bench.paper_data import (
    Cohort,
    disjoint_groups,
    drawn,
    find_channels,
    mixed_folds,
    of_channels,
    of_data,
    of_folds,
    of_options,
    paper_folds,
    that_remain,
)
from somnobench.data.dataset import Dataset
from somnobench.errors import InputError
from somnobench.options import StudyOptions
from somnobench.records.outline import Outline, OutlineRow, OutlineTable, TableKind
from somnobench.records.study import Snapshot
from somnobench.results.papers import Experiment, Figures, Paper, PatientShares
from somnobench.studies.protocols import Folds
from somnobench.studies.recipes import parameters_on
from somnobench.studies.snapshot import for_its_passes, presets_in
from somnobench_dashboards.wording import listing, plural
from somnobench_models.recipe import Recipe
from somnobench_models.settings import Phase

PARTS = ("main", "ablation", "baselines", "cohort-sizes", "patient-shares")
_IN_A_FIGURE = "The paper gives the rows without a published score in a figure only."


class PaperRun(NamedTuple):
    name: str
    variant: str
    recipe: Recipe
    folds: Folds
    audit: bool


class _Setup(NamedTuple):
    """An experiment on the data at hand."""

    experiment: Experiment
    cohort: Dataset
    channels: dict[str, str]  # ours, by the paper's name
    recipe: Recipe
    folds: Folds
    variant: str  # of its full models; it names the channels of a dataset's second experiment
    title: str


def _row(label: str, run: str, figures: Figures | None) -> OutlineRow:
    return OutlineRow(label=label, run=run, published=figures.by_measure() if figures else {})


def _each_once(sentences: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(sentences))


class Design:
    """`runs` begins with the paper's model on its first experiment that the data allows."""

    def __init__(
        self,
        paper: Paper,
        dataset: Dataset,
        cohorts: Mapping[str, Cohort],
        parts: Collection[str],
        options: StudyOptions,
        snapshot: Snapshot,
    ) -> None:
        self.paper = paper
        self.dataset = dataset
        self.cohorts = cohorts
        self.options = options
        self.snapshot = snapshot
        self.runs: list[PaperRun] = []
        self.outline = Outline(title=paper.title, doi=paper.doi)

        setups = self._setups()
        for setup in setups:
            self._add_tables(setup, parts)
        outline = self.outline
        outline.changes = _each_once([*outline.changes, *of_options(options)])
        remaining = that_remain(paper, [setup.experiment for setup in setups], options)
        outline.departures = _each_once([*remaining, *outline.departures])

    def _setups(self) -> list[_Setup]:
        setups: list[_Setup] = []
        for name in self.paper.datasets:
            if name not in self.cohorts:
                self._leave_out(f"The experiments on {name}", "Run the command on that dataset.")
                continue
            wanted = self.paper.channels_on([name])
            channels = find_channels(self.dataset, wanted, self.options.channels)
            for experiment in self.paper.on(name):
                try:
                    setups.append(self._setup(experiment, channels))
                except InputError as error:
                    if not setups:
                        raise
                    self._leave_out(f"The experiment on {listing(experiment.channels)}", error)
        return setups

    def _setup(self, experiment: Experiment, channels: dict[str, str]) -> _Setup:
        cohort = self.cohorts[experiment.dataset]
        recipe = self._recipe(self.paper.model, experiment.channels, channels)
        folds = self._folds(experiment, experiment.validation_subjects)
        self.outline.changes += [
            *of_data(experiment, cohort),
            *of_channels(experiment.channels, channels),
            *of_folds(experiment, folds),
        ]
        first, *others = self.paper.on(experiment.dataset)
        variant = "full" if experiment is first else f"full on {listing(recipe.channels or ())}"
        title = experiment.dataset + (f", {listing(experiment.channels)}" if others else "")
        return _Setup(experiment, cohort.data, channels, recipe, folds, variant, title)

    def _folds(self, experiment: Experiment, validation: int | None) -> Folds:
        part = drawn(self.cohorts[experiment.dataset].data, experiment, self.options.split_seed)
        return paper_folds(self.dataset, part, experiment.folds, validation, self.options)

    def _recipe(
        self, model: str, wanted: Sequence[str], channels: Mapping[str, str], variant: str = ""
    ) -> Recipe:
        """Under the user's options, once it is known to take these channels."""
        presets = presets_in(self.snapshot, model)
        assert presets
        settings = dict(self.options.settings)
        if model != self.paper.model:  # the other settings mean something else to a baseline
            general = {"size", *Phase.model_fields}
            settings = {key: value for key, value in settings.items() if key in general}
        found = [channels[name] for name in wanted if name in channels]
        if len(found) < min(len(wanted), presets.recipe.architecture.min_channels):
            needed = ",".join(self.paper.channels_on(self.cohorts))
            raise InputError(
                f"{model} takes {listing(wanted, len(wanted))} here, and {self.dataset.name!r} "
                f"has only {listing(self.dataset.shared_channels)}. Add the dataset again, under "
                f"another name, with --channels '{needed}'; or name stand-ins with "
                "--channels here."
            )
        recipe = for_its_passes(
            presets.recipe, self.options.changed(settings=settings), self.snapshot
        )
        recipe = recipe.changed(settings | {"channels": found}, presets)
        if variant:
            recipe = recipe.changed({"variant": variant}, presets)
        recipe = recipe.capped(self.options.passes)
        parameters_on(self.dataset, recipe)
        return recipe

    def _leave_out(self, what: str, cause: object) -> None:
        self.outline.left_out.append(f"{what}. {cause}")

    def _run(self, name: str, variant: str, recipe: Recipe, folds: Folds) -> str:
        """The name of the run that puts `recipe` on `folds`. Several rows may share one."""
        for run in self.runs:
            if run.folds.splits == folds.splits and run.recipe.content() == recipe.content():
                return run.name
        audit = self.paper.picked_on_test and recipe.model == self.paper.model
        self.runs.append(PaperRun(name, variant, recipe, folds, audit))
        return name

    def _table(self, title: str, kind: TableKind, rows: list[OutlineRow], note: str = "") -> None:
        self.outline.tables.append(OutlineTable(title=title, kind=kind, note=note, rows=rows))

    def _full(self, setup: _Setup) -> OutlineRow:
        experiment = setup.experiment
        name = self._run(experiment.name, setup.variant, setup.recipe, setup.folds)
        return _row(self.paper.model, name, experiment.published)

    def _add_tables(self, setup: _Setup, parts: Collection[str]) -> None:
        experiment = setup.experiment
        self._add_main(setup)
        if "ablation" in parts:
            self._add_ablations(setup)
        if "baselines" in parts:
            self._add_baselines(setup)
        if "cohort-sizes" in parts and experiment.cohort_sizes:
            self._add_cohort_sizes(setup)
        if "patient-shares" in parts and experiment.patient_shares:
            self._add_patient_shares(setup, experiment.patient_shares)

    def _add_main(self, setup: _Setup) -> None:
        experiment = setup.experiment
        scored = setup.folds.scored
        ours = sum(night.scored for night in setup.cohort.recordings if night.subject in scored)
        notes = [f"Published figures: {experiment.published.tables}."]
        if experiment.epochs not in (None, ours):
            notes.append(f"They are of {experiment.epochs:,} epochs, and ours of {ours:,}.")
        if experiment.published.consistent is False:
            notes.append("The paper's confusion matrix does not give its scores.")
        rows = [self._full(setup)]
        self._table(f"{setup.title}: scores", "scores", rows, " ".join(notes))
        self._table(f"{setup.title}: confusion matrix", "confusion", rows)

    def _add_ablations(self, setup: _Setup) -> None:
        experiment = setup.experiment
        for ablation in experiment.ablations:
            rows = [self._full(setup).model_copy(update={"label": "full"})]
            for variant, figures in ablation.variants.items():
                model = self.paper.model
                try:
                    recipe = self._recipe(model, experiment.channels, setup.channels, variant)
                except InputError as error:
                    self._leave_out(f"The variant {variant} on {experiment.dataset}", error)
                    continue
                name = self._run(f"{experiment.name}-{variant}", variant, recipe, setup.folds)
                rows.append(_row(variant, name, figures))
            self._table(f"{setup.title}: {ablation.title}", "comparison", rows, ablation.note)

    def _add_baselines(self, setup: _Setup) -> None:
        experiment = setup.experiment
        rows = [self._full(setup)]
        notes = ["Baselines train by their own recipes, on the same folds."]
        for model, figures in experiment.baselines.items():
            wanted, channels = experiment.channels, setup.channels
            if one := experiment.one_channel.get(model):
                wanted = (one if one in channels else next(iter(channels)),)
                notes.append(f"We give {model} {channels[wanted[0]]} alone.")
            try:
                recipe = self._recipe(model, wanted, channels)
            except InputError as error:
                self._leave_out(f"The baseline {model} on {experiment.dataset}", error)
                continue
            stops_early = any(phase.patience for phase in recipe.active_phases.values())
            folds = setup.folds
            if stops_early and experiment.validation_subjects == 0:
                folds = self._folds(experiment, None)
            if folds.splits != setup.folds.splits:
                notes.append(f"{model} keeps validation subjects to stop early, and is not paired.")
            name = self._run(f"{experiment.name}-{model}", setup.variant, recipe, folds)
            rows.append(_row(model, name, figures))
        self._table(f"{setup.title}: baselines", "comparison", rows, " ".join(notes))

    def _add_cohort_sizes(self, setup: _Setup) -> None:
        experiment = setup.experiment
        groups = disjoint_groups(setup.cohort, experiment.cohort_sizes, self.options.split_seed)
        options = self.options.changed(protocol="kfold", fold_by=None)
        rows = []
        for size, figures in experiment.cohort_sizes.items():
            if size not in groups:
                self._leave_out(f"The cohort of {size}", "There are too few subjects for it.")
                continue
            count = len(groups[size].subjects)
            folds = paper_folds(self.dataset, groups[size], count, None, options)
            name = self._run(
                f"cohort-of-{size}", f"{plural(count, 'subject')}", setup.recipe, folds
            )
            label = str(size) if count == size else f"{count} in place of {size}"
            rows.append(_row(f"{label} patients", name, figures))
        if rows:
            self._table(f"{experiment.dataset}: size of the cohort", "series", rows, _IN_A_FIGURE)

    def _add_patient_shares(self, setup: _Setup, shares: PatientShares) -> None:
        ill = setup.experiment.dataset
        what = "The share of patients in training"
        if shares.healthy not in self.cohorts:
            remedy = (
                f"Pool {ill} and {shares.healthy} with `somnobench data pool`, and run on that."
            )
            return self._leave_out(what, remedy)
        healthy = self.cohorts[shares.healthy].data
        mixes = mixed_folds(self.dataset, setup.cohort, healthy, shares, self.options)
        if not mixes:
            return self._leave_out(what, "It needs four patients and two healthy subjects.")
        rows = []
        for published, folds in mixes.items():
            (split,) = folds.splits
            count = len(set(split.train + split.inner).intersection(setup.cohort.subjects))
            variant = plural(count, "patient")
            name = self._run(f"patients-{count}", variant, setup.recipe, folds)
            label = f"{published / shares.subjects:.0%}"
            if len(split.scored) != shares.subjects:
                label += f" (here {count} of {len(split.scored)})"
            rows.append(_row(label, name, shares.patients[published]))
        self._table(f"{ill}: share of patients in training", "series", rows, _IN_A_FIGURE)
