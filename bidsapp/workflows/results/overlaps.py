"""Which bundles the clusters touch, and whether the tests of those bundles agree."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bidsapp.core.bundle import BundleName
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.methods.space.sampling import nearest
from bidsapp.outputs.bundle_findings import BundleFindings, Overlap
from bidsapp.outputs.derivatives.names import GroupFiles
from bidsapp.outputs.findings import Cluster, Findings, RegionTest
from bidsapp.workflows.engine.steps import Step, Steps, digest

STEP = Step("overlaps", 1, list[Overlap])
LEAST_SHARE = 0.25  # of the scans, for a voxel to belong to the group's bundle
LEAST_MM3 = 40.0
_COMPARED = ("vba", "tbss")


def compare_with_clusters(
    steps: Steps, files: GroupFiles, findings: Sequence[Findings], clusters: Sequence[Cluster]
) -> list[Overlap]:
    maps = [files.path(found.mask) for found in findings if found.mask]
    for found in findings:
        names = [row.name for row in found.bundles.presence] if found.bundles else []
        maps += filter(Path.exists, map(files.bundle_share, names))
    key, owner = {"the findings": digest([findings, clusters])}, f"group/{files.name}"
    return steps.run(STEP, owner, key, maps, lambda out: _compare(files, findings, clusters))


def _compare(
    files: GroupFiles, findings: Sequence[Findings], clusters: Sequence[Cluster]
) -> list[Overlap]:
    # The others test other metrics or contrasts than the bundles do.
    findings = [f for f in findings if f.bundles or (f.tests and f.tests[0].analysis in _COMPARED)]
    clusters = [cluster for cluster in clusters if cluster.analysis in _COMPARED]
    tracts = next((found for found in findings if found.bundles), None)
    masks = {test.analysis: found.mask for found in findings for test in found.tests if found.mask}
    if not (tracts and tracts.bundles and masks):
        return []
    tests = {
        (BundleName(row.region.name, row.region.hemisphere), row.metric, row.contrast): row
        for row in tracts.region_tests
    }
    paths = {row.name: files.bundle_share(row.name) for row in tracts.bundles.presence}
    shares = {name: read_image(path) for name, path in paths.items() if clusters and path.exists()}
    overlaps = []
    for analysis in dict.fromkeys(cluster.analysis for cluster in clusters):
        mask = read_mask(files.path(masks[analysis]))
        points = mask.grid.points(mask.data)
        inside = {name: nearest(share, points) >= LEAST_SHARE for name, share in shares.items()}
        for cluster in (one for one in clusters if one.analysis == analysis):
            at, of = np.array(cluster.locations), (cluster.metric, cluster.contrast)
            for name, held in inside.items():
                share = float(held[at].mean())
                if (mm3 := round(share * cluster.volume_mm3, 1)) >= LEAST_MM3:
                    verdict = _verdict(cluster, name, tests[name, *of], tracts.bundles)
                    overlaps.append(Overlap(name, cluster.cluster_id, *of, mm3, share, verdict))
    overlaps.sort(key=lambda one: (one.cluster_id, -(one.share or 0)))
    touched = {(one.name, one.metric, one.contrast) for one in overlaps}
    mapped = {test.metric for found in findings if found.mask for test in found.tests}
    return overlaps + [
        Overlap(name, None, metric, contrast, None, None, "no cluster")
        for (name, metric, contrast), row in tests.items()
        if row.significant and metric in mapped and (name, metric, contrast) not in touched
    ]


def _verdict(cluster: Cluster, name: BundleName, test: RegionTest, found: BundleFindings) -> str:
    if test.statistic is None:
        return "not tested"
    if test.significant:
        return "agrees" if test.direction == cluster.direction else "opposes"
    stretches = found.stretches_of(cluster.metric, cluster.contrast, cluster.direction)
    return "profile agrees" if any(one.name == name for one in stretches) else "not significant"
