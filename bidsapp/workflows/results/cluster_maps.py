"""Images of the numbered clusters: in the common space, and for TBSS in each scan too."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bidsapp.core.arrays import Ints
from bidsapp.core.image import Image
from bidsapp.inputs.images.nifti import open_nifti, read_mask
from bidsapp.methods.tbss import maps
from bidsapp.outputs.derivatives.headers import LABELS, MNI
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.findings import Cluster, Findings
from bidsapp.outputs.reports import wording
from bidsapp.system import threads
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.engine.steps import Step, digest

STEP = Step("cluster-maps", 2, type(None))
_SIDECAR = {"Description": "Each voxel holds its cluster_id in clusters.tsv, or 0."}


def write_cluster_maps(
    run: GroupRun, findings: Sequence[Findings], clusters: Sequence[Cluster]
) -> None:
    inputs = [run.files.path(found.mask) for found in findings if found.mask]
    if any(cluster.analysis == "tbss" for cluster in clusters):
        inputs += run.skeleton.inputs(run.study.scans)
    work = partial(_write, run, findings, clusters)
    run.job.steps.run(STEP, f"group/{run.files.name}", {"clusters": digest(clusters)}, inputs, work)


def numbered(clusters: Sequence[Cluster], mask: Image) -> Ints:
    """For each voxel of the mask, its cluster_id or 0."""
    numbers = np.zeros(int(mask.data.sum()), np.int32)
    for cluster in clusters:
        numbers[list(cluster.locations)] = cluster.cluster_id
    return numbers


def _write(
    run: GroupRun, findings: Sequence[Findings], clusters: Sequence[Cluster], out: Writer
) -> None:
    for found in findings:
        for test in found.tests:
            if not (found.mask and (own := wording.clusters_of(test, clusters))):
                continue
            mask = read_mask(run.files.path(found.mask))
            numbers = numbered(own, mask)
            path = run.files.cluster_map(test.analysis, test.contrast, test.metric)
            out.image(path, Image.filled(numbers, mask), _SIDECAR, intent=LABELS, space=MNI)
            if test.analysis == "tbss":
                threads.each(partial(_project_back, run, numbers, path.name, out), run.study.scans)
    out.written.sort()


def _project_back(run: GroupRun, numbers: Ints, name: str, out: Writer, scan: ScanFiles) -> None:
    image = maps.projected_back(numbers, run.skeleton.landings(scan)[0], open_nifti(scan.mask).grid)
    path = run.files.folder / "tbss" / "native" / f"{scan.id}_{name}"
    out.image(path, image, _SIDECAR, intent=LABELS)
