"""Say where in the brain a set of points lies."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image
from bidsapp.methods.space.sampling import nearest

BOTH_SIDES_SHARE = 0.1  # a cluster with this much on its lesser side is in both hemispheres
MIDLINE_MM = 1.0
NEAR_MM = 15.0
_MOST_POINTS = 4000
# A cluster is also looked at this far to each side, so that no single border voxel names it.
_BLUR_MM = np.vstack([np.zeros(3), 2 * np.eye(3), -2 * np.eye(3)])


def hemisphere(points: Floats) -> str:
    """L, R or both, for points (n, 3) in standard space."""
    left, right = int((points[:, 0] < -MIDLINE_MM).sum()), int((points[:, 0] > MIDLINE_MM).sum())
    if min(left, right) >= BOTH_SIDES_SHARE * (left + right):
        return "both"
    return "L" if left > right else "R"


def shares(labels: Image, names: Mapping[int, str], points: Floats) -> list[tuple[str, float]]:
    """The regions that hold the points, each with its share of them, the largest first."""
    counts = Counter(nearest(labels, points).tolist())
    return [(names[label], n / len(points)) for label, n in counts.most_common() if label in names]


def blurred(points: Floats) -> Floats:
    """An even sample of the points, each with six others around it."""
    return (points[:: len(points) // _MOST_POINTS + 1, None] + _BLUR_MM).reshape(-1, 3)


def radius_mm(points: Floats) -> float:
    """The root-mean-square distance from their centre."""
    return float(np.sqrt(points.var(axis=0).sum()))


class NearestRegion:
    """Finds the named region that is nearest to the most of a cluster's points.

    Labels of one name count as one region.
    """

    def __init__(self, labels: Image, names: Mapping[int, str]) -> None:
        coarse = labels.part(np.s_[::2, ::2, ::2])
        named = np.isin(coarse.data, list(names))
        self._names, self._labels = names, coarse.data[named]
        self._tree = scipy.spatial.KDTree(coarse.grid.points(named), balanced_tree=False)

    def __call__(self, points: Floats) -> str:
        """'' if most of the points have none within `NEAR_MM`."""
        distances, at = self._tree.query(points, distance_upper_bound=NEAR_MM)
        if (near := np.isfinite(distances)).mean() < 0.5:
            return ""
        votes = Counter[str]()
        for label, count in zip(
            *np.unique(self._labels[at[near]], return_counts=True), strict=True
        ):
            votes[self._names[int(label)]] += int(count)
        return votes.most_common(1)[0][0]
