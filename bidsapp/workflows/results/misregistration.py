"""Tell a voxel-based cluster from misregistration: by the FA masks, and by TBSS."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from bidsapp import messages
from bidsapp.core.arrays import Floats, Ints
from bidsapp.inputs.images.nifti import read_mask
from bidsapp.methods.asymmetry.misregistration import Mismatch
from bidsapp.outputs.derivatives.names import at_work
from bidsapp.outputs.findings import Cluster, Findings

CHECKED_BY = {"vba": "tbss", "asymmetry": "asymmetrytbss"}
NEAR_MM = 2.5  # a skeleton voxel this near to one of the cluster's lies in it
CONFIRMING_SHARE = 0.1  # of those skeleton voxels


def measured(
    clusters: Sequence[Cluster], mismatch: Mismatch, source: Ints | None = None
) -> tuple[Cluster, ...]:
    """`source` gives the mismatch's location for each of the clusters', where they differ."""

    def share(at: Ints) -> float:
        return mismatch.share(at if source is None else source[at])

    usual = mismatch.share()
    return tuple(
        replace(own, misregistration=share(np.array(own.locations)), usual_misregistration=usual)
        for own in clusters
    )


def judged(root: Path, findings: Sequence[Findings]) -> list[Findings]:
    """With each voxel-based cluster held against the skeleton's findings, if there are any."""
    by_name = by_analysis(findings)
    for name, reference in CHECKED_BY.items():
        if name in by_name and by_name[name].clusters:
            shares = _tbss_shares(root, by_name[name], by_name.get(reference))
            clusters = tuple(map(_judged, by_name[name].clusters, shares))
            by_name[name] = replace(by_name[name], clusters=clusters)
            if unchecked := sum(own.possibly_apparent is None for own in clusters):
                messages.warn(
                    "apparent-unchecked",
                    f"Voxel-based clusters that lie where the FA masks disagree: {unchecked}. Add "
                    "tbss to --analyses to tell them from misregistration.",
                )
    return [by_name[found.tests[0].analysis] if found.mask else found for found in findings]


def _judged(cluster: Cluster, tbss_share: float | None) -> Cluster:
    disagree = (cluster.misregistration or 0) > (cluster.usual_misregistration or 0)
    unconfirmed = None if tbss_share is None else tbss_share < CONFIRMING_SHARE
    return replace(cluster, tbss_share=tbss_share, possibly_apparent=disagree and unconfirmed)


def _tbss_shares(root: Path, voxels: Findings, tbss: Findings | None) -> Sequence[float | None]:
    """Of the skeleton within each cluster, the share that has the same finding."""
    if not tbss:
        return [None] * len(voxels.clusters)
    points, skeleton = points_of(root, voxels), points_of(root, tbss)
    return [
        same_share(c, points[list(c.locations)], tbss, skeleton) or 0.0 for c in voxels.clusters
    ]


def same_share(cluster: Cluster, own: Floats, other: Findings, points: Floats) -> float | None:
    """Of another analysis's `points` near the cluster's `own`, the share with its finding."""
    tree = scipy.spatial.KDTree(own)
    low, high = tree.mins - NEAR_MM, tree.maxes + NEAR_MM
    near = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
    near = near[tree.query(points[near], distance_upper_bound=NEAR_MM)[0] < np.inf]
    same = [at for one in other.clusters if _claim(one) == _claim(cluster) for at in one.locations]
    return float(np.isin(near, same).mean()) if len(near) else None


def _claim(cluster: Cluster) -> tuple[str, str, str | None]:
    return cluster.contrast, cluster.metric, cluster.direction


def by_analysis(findings: Sequence[Findings]) -> dict[str, Findings]:
    """Those whose locations are voxels."""
    return {found.tests[0].analysis: found for found in findings if found.mask}


def points_of(root: Path, found: Findings) -> Floats:
    mask = read_mask(at_work(root, str(found.mask)))
    return mask.grid.points(mask.data)
