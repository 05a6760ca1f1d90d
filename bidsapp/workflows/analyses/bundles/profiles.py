"""Test each metric node by node along the bundles."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.core.bundle import NODES, BundleName
from bidsapp.core.metric import Metric
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.clusters import find_clusters
from bidsapp.methods.stats.engine import ContrastResult, infer
from bidsapp.outputs.bundle_findings import Stretch
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import bundle_figures
from bidsapp.outputs.figures.group_figures import value_axis
from bidsapp.outputs.findings import Locations, Test, known
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.common.processed import ProcessedScan
from bidsapp.workflows.design.tracked_bundles import Tracked
from bidsapp.workflows.inference.methods_text import describe_test
from bidsapp.workflows.inference.summaries import inference_of, summarise

Ends = dict[BundleName, tuple[str, str]]


@dataclass
class Along:
    methods: str = ""
    tests: list[Test] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)
    figures: dict[str, str] = field(default_factory=dict)


def analyse(run: GroupRun, tracked: Tracked, out: Writer) -> Along:
    """All nodes of all bundles are one family for each metric."""
    study, chosen, along = run.study, run.statistics, Along()
    ends, by_node = tracked.ends, replace(run, analysis="profiles", locations=Locations.NODES)
    if not ends:
        return along

    def read(scan: ProcessedScan) -> Floats:
        return tracked.profiles(run.metrics, scan).ravel()

    size = len(run.metrics) * len(ends) * NODES
    everything = run.matrix("Profiles", read, size, harmonised=False)
    chain, rows = neighbourhood.chains(len(ends), NODES), list[dict[str, Any]]()
    for metric, part in zip(run.metrics, np.hsplit(everything, len(run.metrics)), strict=True):
        data, stretches = study.harmonise(np.ascontiguousarray(part)), list[Stretch]()
        results = infer(data, study.design, chain, inference_of(chosen))
        for result in (one for one in results.contrasts if one.estimates.tested.any()):
            along.tests.append(summarise(by_node, metric, results, result))
            stretches += _stretches(metric, result, chain, ends)
            rows += _nodes(metric, result, ends)
        label, scale = value_axis(metric, study.is_change)
        shown = scale * data.reshape(len(data), len(ends), NODES)
        path = run.files.figure(run.analysis, f"param-{metric}_profiles")
        tested = np.asarray(results.contrasts[0].estimates.tested.reshape(-1, NODES).any(axis=1))
        groups = study.axis.split()
        out.file(
            path,
            bundle_figures.profiles(
                ends, shown, groups, stretches=stretches, label=label, tested=tested
            ),
        )
        along.figures[metric.name] = run.files.relative(path)
        along.stretches += stretches
    if rows:
        out.table(run.folder / "profile_tests.tsv", list(rows[0]), rows)
        along.methods = (
            f"Profiles of {NODES} nodes were taken between each bundle's two end regions. "
            f"{describe_test(study, chosen, chain, along.tests[0])}"
        )
    return along


def _stretches(
    metric: Metric, result: ContrastResult, chain: neighbourhood.Neighbourhood, ends: Ends
) -> Iterator[Stretch]:
    for cluster in find_clusters(result, chain):
        name, at = list(ends)[cluster.peak // NODES], cluster.locations
        peak = float(result.estimates.statistic[cluster.peak])
        yield Stretch(
            name=name,
            metric=metric,
            contrast=result.contrast.name,
            direction=None if result.contrast.is_f else "higher" if peak > 0 else "lower",
            first_node=int(at.min()) % NODES + 1,
            last_node=int(at.max()) % NODES + 1,
            start_name=ends[name][0],
            end_name=ends[name][1],
            peak_node=int(cluster.peak) % NODES + 1,
            peak_stat=peak,
            p_fwe=float(result.p_fwe[at].min()),
            p=float(result.p_decisive[at].min()),
        )


def _nodes(metric: Metric, result: ContrastResult, ends: Ends) -> Iterator[dict[str, Any]]:
    own = result.estimates
    numbers = {"effect": own.effect, "statistic": own.statistic, "p": own.p}
    numbers |= {"p_fwe": result.p_fwe, "p_decisive": result.p_decisive}
    for at, (name, node) in enumerate((name, node) for name in ends for node in range(NODES)):
        where = {"node": node + 1, "metric": metric, "contrast": result.contrast.name}
        cells = {key: known(row[at]) if own.tested[at] else None for key, row in numbers.items()}
        yield name.row() | where | {"n": int(own.n[at])} | cells
