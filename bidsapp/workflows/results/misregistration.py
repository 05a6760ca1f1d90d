"""Tell a voxel-based cluster from misregistration: by the FA masks, and by TBSS."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.metric import Metric
from bidsapp.outputs.findings import Cluster, Locations
from bidsapp.workflows.results.analysis_results import Analysed

NEAR_MM = 2.5  # a skeleton voxel this near to one of the cluster's lies in it
CONFIRMING_SHARE = 0.1  # of those skeleton voxels


def judged(part: Analysed, parts: Sequence[Analysed]) -> Analysed:
    """With each voxel-based cluster held against the skeleton of its space, if that was tested."""
    found, space = part.findings, part.analysis.space
    if not any(cluster.misregistration is not None for cluster in found.clusters):
        return part
    skeletons = (own for own in parts if own.analysis.locations is Locations.SKELETON)
    tbss = next((own for own in skeletons if own.analysis.space is space), None)
    clusters = tuple(
        _judged(own, (same_share(own, part.points_in(own), tbss) or 0.0) if tbss else None)
        for own in found.clusters
    )
    if unchecked := sum(own.possibly_apparent is None for own in clusters):
        messages.warn(
            "apparent-unchecked",
            f"Voxel-based clusters that lie where the FA masks disagree: {unchecked}. Add "
            "tbss to --analyses to tell them from misregistration.",
        )
    return replace(part, findings=replace(found, clusters=clusters))


def _judged(cluster: Cluster, tbss_share: float | None) -> Cluster:
    disagree = (cluster.misregistration or 0) > (cluster.usual_misregistration or 0)
    unconfirmed = None if tbss_share is None else tbss_share < CONFIRMING_SHARE
    return replace(cluster, tbss_share=tbss_share, possibly_apparent=disagree and unconfirmed)


def same_share(cluster: Cluster, own: Floats, other: Analysed) -> float | None:
    """Of another analysis's voxels near the cluster's `own`, the share with its finding."""
    tree, points = scipy.spatial.KDTree(own), other.points
    low, high = tree.mins - NEAR_MM, tree.maxes + NEAR_MM
    near = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
    near = near[tree.query(points[near], distance_upper_bound=NEAR_MM)[0] < np.inf]
    same = [
        at
        for one in other.findings.clusters
        if _claim(one) == _claim(cluster)
        for at in one.locations
    ]
    return float(np.isin(near, same).mean()) if len(near) else None


def _claim(cluster: Cluster) -> tuple[str, Metric, str | None]:
    return cluster.contrast, cluster.metric, cluster.direction
