"""Say where in the brain a set of points lies."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from bidsapp.arrays import Floats
from bidsapp.image import Grid, Image
from bidsapp.methods.space.sampling import nearest

BOTH_SIDES_SHARE = 0.1  # a cluster with this much on its lesser side is in both hemispheres
MIDLINE_MM = 1.0
NEAR_MM = 15.0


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


def nearest_region(labels: Image, names: Mapping[int, str], point: Floats) -> tuple[str, float]:
    """The name of the nearest region within `NEAR_MM` and its distance; '' if there is none."""
    around = Grid.spanning(point - NEAR_MM, point + NEAR_MM, 1.0).centres().reshape(-1, 3)
    found = nearest(labels, around)
    distances = np.where(
        np.isin(found, list(names)), np.linalg.norm(around - point, axis=1), np.inf
    )
    closest = int(distances.argmin())
    if distances[closest] > NEAR_MM:
        return "", NEAR_MM
    return names[int(found[closest])], float(distances[closest])
