"""Significant locations, gathered into clusters."""

from dataclasses import dataclass

import numpy as np

from bidsapp.core.arrays import Floats, Ints
from bidsapp.methods.stats.engine import ContrastResult
from bidsapp.methods.stats.neighbourhood import Neighbourhood, components

MAX_MAXIMA, MAXIMA_APART_MM = 6, 8.0


@dataclass(frozen=True, eq=False)
class Component:
    locations: Ints
    peak: int  # the location with the strongest statistic


def find_clusters(result: ContrastResult, neighbourhood: Neighbourhood) -> list[Component]:
    """Connected significant locations whose effects point the same way."""
    labels = components(result.heights * result.significant, neighbourhood)
    inside = np.flatnonzero(labels)
    ordered = inside[np.argsort(labels[inside], kind="stable")]
    participants = np.split(ordered, np.cumsum(np.bincount(labels[inside])[1:]))[:-1]
    return [Component(at, int(at[np.abs(result.heights[at]).argmax()])) for at in participants]


def local_maxima(
    cluster: Component, heights: Floats, neighbourhood: Neighbourhood, points: Floats
) -> list[int]:
    """Locations that no neighbour in the cluster tops: the highest few, well apart."""
    sizes = np.zeros(len(heights))
    sizes[cluster.locations] = np.abs(heights[cluster.locations])
    found: list[int] = []
    for at in cluster.locations[np.argsort(-sizes[cluster.locations], kind="stable")].tolist():
        around = neighbourhood.neighbours[neighbourhood.starts[at] : neighbourhood.starts[at + 1]]
        if (sizes[around] <= sizes[at]).all() and (
            np.linalg.norm(points[found] - points[at], axis=1) >= MAXIMA_APART_MM
        ).all():
            found.append(at)
        if len(found) == MAX_MAXIMA:
            break
    return found


def participant_means(data: Floats, locations: Ints) -> Floats:
    """Each participant's mean over those of the locations that they have; NaN with none."""
    means = np.full(len(data), np.nan)
    for participant, row in enumerate(data):
        values = row[locations]
        if np.isfinite(values).any():
            means[participant] = values[np.isfinite(values)].mean(dtype=np.float64)
    return means
