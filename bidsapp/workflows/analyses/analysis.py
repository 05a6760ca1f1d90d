"""The record of an analysis: all that the rest of voxtract knows of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, Generic, TypeVar

from bidsapp import messages
from bidsapp.core.metric import Metric
from bidsapp.core.tensor_maps import FA
from bidsapp.errors import VoxtractError
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.findings import Findings, Locations
from bidsapp.settings.levels import Settings
from bidsapp.system.folders import shipped
from bidsapp.workflows import analyses
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.design.study import Study
from bidsapp.workflows.engine.costs import Workload
from bidsapp.workflows.engine.side_drawing import SideDrawing
from bidsapp.workflows.engine.stamps import digest
from bidsapp.workflows.engine.steps import Step
from bidsapp.workflows.participant.asked_maps import asked_maps
from bidsapp.workflows.participant.needs import Needs, Requirements
from bidsapp.workflows.spaces.group_spaces import Space
from bidsapp.workflows.spaces.search_mask import OutsideMaskError

Own = TypeVar("Own")


@dataclass(frozen=True)
class Work:
    """What an analysis will do, unless that is up to date.

    It is done again when the `inputs` or the `key` change. They need not hold what every analysis
    rests on: its settings, the model, the statistics, the atlases and the scans' maps.
    """

    do: Callable[[Writer], Findings]
    inputs: Sequence[Path] = ()
    key: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class AnalysisOutline:
    """What a run's results need to know of an analysis, be it of images or of a table.

    Its `name` is that of its step, its folder, and its rows in the database.
    """

    name: str
    version: int  # raise it whenever the same inputs and settings come to give other results
    locations: Locations
    space: Space
    partial: str  # its section of the report, in reports/partials/
    model: Callable[[Study], Study] = lambda study: study  # what it tests, from what was asked
    # By the name that its tests have, their metrics, from the run's. By default, its own and those.
    tests: Callable[[Sequence[Metric]], Mapping[str, Sequence[Metric]]] | None = None
    needs_model: bool = True
    compares_groups: bool = True

    def __post_init__(self) -> None:
        if not (path := shipped("reports") / "partials" / self.partial).is_file():
            raise VoxtractError(
                f"The analysis {self.name} names a partial, but there is no {path}."
            )

    @property
    def step(self) -> Step[Findings | None]:
        return Step(self.name, self.version, Findings | None)  # type: ignore[arg-type]

    def tests_of(self, metrics: Sequence[Metric]) -> Mapping[str, Sequence[Metric]]:
        """Those that p_run can be corrected over."""
        if not self.compares_groups:
            return {}
        return self.tests(metrics) if self.tests else {self.name: metrics}


@dataclass(frozen=True, kw_only=True)
class Analysis(AnalysisOutline, Generic[Own]):
    """One of the group level."""

    prepare: Callable[[GroupRun, Own], Work]
    settings: type[Own]  # a dataclass that names the settings it reads, which are its cache key
    needs: Needs = field(default_factory=Needs)
    workload: Workload = field(default_factory=Workload)
    # Before any work, this raises if the study does not allow for the analysis.
    check: Callable[[Study, Own], None] = lambda study, own: None
    switch: str | None = None  # a setting that runs it, in the place of its module's choice
    choice: str = ""  # the word that runs it; `declared` fills this in


@cache
def declared() -> list[Analysis[Any]]:
    """Those that a switch runs come last."""
    found = [
        replace(analysis, choice=analysis.switch or choice)
        for choice in analyses.CHOICES
        for analysis in import_module(f"{analyses.__name__}.{choice}").ANALYSES
    ]
    return sorted(found, key=lambda analysis: bool(analysis.switch))


def chosen_by(settings: Settings) -> list[Analysis[Any]]:
    switches = (name for name, value in settings.values().items() if value is True)
    words = {*settings.scope.analyses, *switches}
    return [analysis for analysis in declared() if analysis.choice in words]


def requirements_of(settings: Settings) -> Requirements:
    needs: dict[str, list[Needs]] = {}
    for analysis in chosen_by(settings):
        needs.setdefault(analysis.choice, []).append(analysis.needs)
    return Requirements(
        {choice: Needs.joined(own) for choice, own in needs.items()},
        *asked_maps(settings),
    )


def analyse(analysis: Analysis[Own], run: GroupRun, own: Own, side: SideDrawing) -> Findings | None:
    """Run its step, or find that up to date. None if --mask leaves it nothing to test."""
    work, scans = analysis.prepare(run, own), run.study.scans
    key: dict[str, Any] = {"their units": [(own.description, own.unit) for own in run.metrics]}
    key |= {"metrics": run.metrics, "the model": run.study.digest, "atlas": run.atlases.titles}
    key |= asdict(run.statistics) | asdict(own)  # type: ignore[call-overload]
    key["the mask"] = run.search.digest
    # Findings name the template's files, and another template can hold the very same bytes.
    ours = (path for path in work.inputs if path.is_relative_to(run.files.root))
    key["the folders of its inputs"] = digest(sorted({run.files.relative(p.parent) for p in ours}))
    maps = dict.fromkeys([FA, *run.metrics])  # FA tells misregistration in any test
    inputs = [path for scan in scans for path in (*scan.masks, *map(scan.native, maps))]
    inputs += filter(Path.is_file, (s.native(m) for s in scans for m in analysis.needs.maps))
    inputs += [scan.native(own) for own in run.without_water.values() for scan in scans]
    inputs = list(dict.fromkeys([*work.inputs, *inputs, *run.atlases.files, *run.search.files]))

    do = unless_outside_mask(analysis, side.during(work.do))
    return run.spaces.steps.run(analysis.step, run.files.owner, key | work.key, inputs, do)


def unless_outside_mask(
    analysis: AnalysisOutline, do: Callable[[Writer], Findings]
) -> Callable[[Writer], Findings | None]:
    def guarded(out: Writer) -> Findings | None:
        try:
            return do(out)
        except OutsideMaskError as why:
            messages.warn("outside-mask", f"The analysis {analysis.name} is left out: {why}.")
            return None

    return guarded
