"""Test a matrix whose locations have names, such as regions, and draw what was found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp import messages
from bidsapp.arrays import Floats
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.engine import ContrastResult, infer
from bidsapp.metrics import MEASURED
from bidsapp.outputs import region_figures
from bidsapp.outputs.findings import Region, RegionTest, RegionValue, Test, known
from bidsapp.outputs.writer import Writer
from bidsapp.source import Source
from bidsapp.workflows.group_run import GroupRun
from bidsapp.workflows.methods_text import describe_test
from bidsapp.workflows.testing import group_means, inference_of, statistic_name, summarise


@dataclass(frozen=True, eq=False)
class Tabled:
    """One metric's values and tests."""

    values: list[RegionValue]
    rows: list[RegionTest]
    tests: list[Test]


def test_regions(
    run: GroupRun,
    analysis: str,
    metric: str,
    regions: Sequence[Region],
    by_scan: Mapping[Source, Floats],
    out: Writer,
) -> Tabled:
    """`by_scan` has a value or NaN for each region. Together, the regions are one family."""
    study, chosen = run.study, run.settings.statistics
    values = [
        RegionValue(source.participant_id, source.session_id, region, metric, known(value))
        for source, own in by_scan.items()
        for region, value in zip(regions, own, strict=True)
    ]
    data = np.array([study.value_of(m, lambda scan: by_scan[scan.source]) for m in study.members])
    apart = neighbourhood.unconnected(len(regions))
    results = infer(data.astype(np.float32), study.design, apart, inference_of(chosen))
    if untested := int((~results.contrasts[0].estimates.tested).sum()):
        messages.inform(
            "untested-regions",
            f"{analysis}: {untested} of {len(regions)} values of {MEASURED[metric].label} were not "
            "tested, as too few participants have them or they do not vary.",
        )
    rows, tests = [], []
    for result in results.contrasts:
        own = [_row(run, metric, result, data, at, region) for at, region in enumerate(regions)]
        rows += own
        if tested := [at for at, row in enumerate(own) if row.statistic is not None]:
            name = statistic_name(study, result)
            picture = region_figures.strongest(
                [own[at] for at in tested], data[:, tested], name, study.axis, study.is_change
            )
            test = summarise(run, analysis, metric, results, result, picture, out)
            is_fwe = chosen.inference not in ("fdr", "uncorrected")
            tests.append(replace(test, inference="voxel") if is_fwe else test)
    return Tabled(values, rows, tests)


def describe(run: GroupRun, tests: Sequence[Test]) -> str:
    if not tests:
        return "Too few participants had values for any test."
    chosen = replace(run.settings.statistics, inference=tests[0].inference)
    return describe_test(run.study, chosen, neighbourhood.unconnected(1), tests[0])


def _row(
    run: GroupRun, metric: str, result: ContrastResult, data: Floats, at: int, region: Region
) -> RegionTest:
    estimates = result.estimates
    numbers = {
        "effect": estimates.effect[at],
        "statistic": estimates.statistic[at],
        "df": estimates.df[at],
        "p": estimates.p[at],
        "p_fwe": result.p_fwe[at],
        "p_decisive": result.p_decisive[at],
    } | dict(zip(("ci_low", "ci_high"), estimates.interval(at), strict=True))
    return RegionTest(
        region=region,
        metric=metric,
        contrast=result.contrast.name,
        statistic_name=statistic_name(run.study, result),
        n=int(np.isfinite(data[:, at]).sum()),
        significant=bool(result.significant[at]),
        groups=group_means(run.study, data[:, at]),
        **{name: known(value) if estimates.tested[at] else None for name, value in numbers.items()},
    )
