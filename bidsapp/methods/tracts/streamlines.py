"""Streamlines as one array of points, and what is measured on each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.core.arrays import Array, Bools, Floats, Ints
from bidsapp.methods.kernels import inlined, kernel


@dataclass(frozen=True, eq=False)
class Streamlines:
    """Streamline n is points[starts[n] : starts[n + 1]], in world mm. None is empty."""

    points: Floats
    starts: Ints

    @classmethod
    def of(cls, points: Floats, counts: Ints | Sequence[int]) -> "Streamlines":
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        return cls(np.ascontiguousarray(points, np.float32).reshape(-1, 3), starts)

    @classmethod
    def joined(cls, parts: Sequence["Streamlines"]) -> "Streamlines":
        points = np.concatenate([np.empty((0, 3), np.float32), *(part.points for part in parts)])
        return cls.of(points, np.concatenate([np.empty(0, int), *(p.counts for p in parts)]))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def counts(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def lengths_mm(self) -> Floats:
        return _lengths(self.points, self.starts)

    def with_data(self, points: Floats) -> "Streamlines":
        return Streamlines(np.ascontiguousarray(points, np.float32), self.starts)

    def each(self) -> list[Floats]:
        return np.split(self.points, self.starts[1:-1]) if len(self) else []

    def subset(self, chosen: Bools | Ints) -> "Streamlines":
        return self.stretches(self.starts[:-1][chosen], self.starts[1:][chosen] - 1)

    def some(self, most: int) -> "Streamlines":
        """Evenly chosen."""
        return self.subset(np.linspace(0, len(self) - 1, min(len(self), most)).astype(int))

    def stretches(self, first: Ints, last: Ints) -> "Streamlines":
        """New streamlines between these indices into `points`, backwards where last < first."""
        counts = np.abs(last - first) + 1
        made = Streamlines.of(np.empty((counts.sum(), 3), np.float32), counts)
        _copy(self.points, first.astype(np.int64), last < first, made.points, made.starts)
        return made

    def any(self, flags: Bools) -> Bools:
        """For each streamline, whether one of its points is flagged."""
        return np.logical_or.reduceat(flags, self.starts[:-1])

    def first_and_last(self, flags: Bools) -> tuple[Ints, Ints]:
        """Indices of each streamline's outermost flagged points; the last is −1 if it has none."""
        flagged = np.concatenate([[-1], np.flatnonzero(flags), [len(flags)]])
        bounds = flagged.searchsorted(self.starts)
        has = bounds[1:] > bounds[:-1]
        first = np.where(has, flagged[bounds[:-1]], len(flags))
        return first, np.where(has, flagged[bounds[1:] - 1], -1)

    def means(self, values: Floats) -> Floats:
        """Each streamline's mean of the values (points, ...) along it, without NaN."""
        known, at = np.isfinite(values), self.starts[:-1]
        counts = np.add.reduceat(known.astype(np.float32), at)
        sums = np.add.reduceat(np.where(known, values, 0), at)
        return sums / np.where(counts > 0, counts, np.nan)

    def resampled(self, step_mm: float) -> "Streamlines":
        """With the same ends, and equal steps of at most this length."""
        return self._with_counts(np.ceil(self.lengths_mm / step_mm).astype(np.int64).clip(1) + 1)

    def nodes(self, count: int) -> Floats:
        """Points (streamlines, count, 3) at equal steps from end to end."""
        return self._with_counts(np.full(len(self), count)).points.reshape(-1, count, 3)

    def smoothed(self) -> "Streamlines":
        """Each point but the ends is averaged with its neighbours, by the weights 1 2 1, twice."""
        points, ends = self.points, np.concatenate([self.starts[:-1], self.starts[1:] - 1])
        for _ in range(2):
            points = (np.roll(points, 1, axis=0) + 2 * points + np.roll(points, -1, axis=0)) / 4
            points[ends] = self.points[ends]
        return self.with_data(points)

    def _with_counts(self, counts: Ints) -> "Streamlines":
        made = Streamlines.of(np.empty((counts.sum(), 3), np.float32), counts)
        _resample(self.points, self.starts, self.lengths_mm, made.points, made.starts)
        return made


def squared_distances(nodes: Floats) -> Floats:
    """Mahalanobis's (nodes, streamlines), from the median of points (streamlines, nodes, 3).

    The spread is at least 1 mm, as many streamlines are near copies.
    """
    rows = np.ascontiguousarray(nodes.transpose(1, 2, 0))
    middle = np.sort(rows)[..., [(len(nodes) - 1) // 2, len(nodes) // 2]]  # faster than median
    gaps = rows - middle.mean(axis=2, dtype=np.float64, keepdims=True)
    spread = gaps @ gaps.swapaxes(1, 2) / len(nodes) + np.eye(3)
    return (np.linalg.inv(spread) @ gaps * gaps).sum(axis=1)


@kernel
def _copy(points: Array, first: Array, is_reversed: Array, out: Array, starts: Array) -> None:
    for n in range(len(first)):
        source = first[n]
        for at in range(starts[n], starts[n + 1]):
            for axis in range(3):
                out[np.uint64(at), axis] = points[np.uint64(source), axis]
            source += -1 if is_reversed[n] else 1


@inlined
def _step(points: Array, at: int) -> float:
    x = points[at + 1, 0] - points[at, 0]
    y = points[at + 1, 1] - points[at, 1]
    z = points[at + 1, 2] - points[at, 2]
    return np.sqrt(x * x + y * y + z * z)


@kernel
def _lengths(points: Array, starts: Array) -> Array:
    lengths = np.zeros(len(starts) - 1)
    for n in range(len(lengths)):
        for at in range(starts[n], starts[n + 1] - 1):
            lengths[n] += _step(points, at)
    return lengths


@kernel
def _resample(points: Array, starts: Array, lengths: Array, out: Array, out_starts: Array) -> None:
    for n in range(len(lengths)):
        at, last, count = starts[n], starts[n + 1] - 1, out_starts[n + 1] - out_starts[n]
        behind, step = 0.0, _step(points, at) if at < last else 0.0
        for node in range(count):
            wanted = lengths[n] * node / (count - 1)
            while behind + step < wanted and at + 1 < last:
                behind, at = behind + step, at + 1
                step = _step(points, at)
            share = min((wanted - behind) / step, 1.0) if step > 0 else 0.0
            for axis in range(3):
                here, ahead = points[at, axis], points[min(at + 1, last), axis]
                out[out_starts[n] + node, axis] = here + share * (ahead - here)
