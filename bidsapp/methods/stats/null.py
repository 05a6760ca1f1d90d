"""Go through the permutations, and place the observed scores among theirs."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from bidsapp.core.arrays import Floats, Ints
from bidsapp.methods.stats.basins import MAPS
from bidsapp.methods.stats.permutations import Permutations
from bidsapp.progress import Advance
from bidsapp.system import threads

Summary = TypeVar("Summary")
_TIE = 1e-4  # scores this close are equal but for float32 rounding
_ROWS_PER_PRODUCT = 64


@dataclass(frozen=True, eq=False)
class FamilyNull:
    """A family's largest score in each permutation, and the fingerprint of those."""

    maxima: Floats
    fingerprint: str

    @cached_property
    def _rising(self) -> Floats:
        return np.sort(self.maxima)

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and SD of their asinh, which tames TFCE's long tail and still takes a 0."""
        usual = np.arcsinh(self.maxima)
        return float(usual.mean()), float(usual.std())

    def p(self, scores: Floats) -> Floats:
        """As `share_reaching`."""
        return _share(self._rising, scores)


class Permutable(Protocol):
    @property
    def width(self) -> int:
        """The rows that one permutation adds to a matrix product."""

    def heights(self, orders: Ints, signs: Floats) -> Floats:
        """Heights (permutations, locations)."""


def observed_heights(model: Permutable, shuffles: Permutations) -> Floats:
    return model.heights(shuffles.orders[:1], shuffles.signs[:1])[0]


def summaries(
    model: Permutable,
    shuffles: Permutations,
    summarise: Callable[[Floats], Iterable[Summary]],
    advance: Advance,
) -> Iterator[Summary]:
    """Of the heights of every permutation but the observed one, in order. `summarise` is given
    several at once, and gives a summary of each.

    The batches do not depend on the number of threads, so neither does their rounding.
    """
    at_once = 2 ** int(np.log2(max(_ROWS_PER_PRODUCT / max(model.width - 1, 2), 1)))
    batch = max(at_once, MAPS)

    def work(start: int) -> list[Summary]:
        starts = range(start, min(start + batch, len(shuffles)), at_once)
        parts = (slice(at, at + at_once) for at in starts)
        maps = [model.heights(shuffles.orders[part], shuffles.signs[part]) for part in parts]
        return list(summarise(np.concatenate(maps) if len(maps) > 1 else maps[0]))

    for found in threads.stream(work, range(1, len(shuffles), batch)):
        yield from found
        advance(len(found) / (len(shuffles) - 1))


def least_tie(scores: Floats) -> Floats:
    """The lowest values that count as reaching these scores."""
    return scores - _TIE * np.abs(scores)


def share_reaching(maxima: Floats, scores: Floats) -> Floats:
    """The observed study is among the maxima, so this is never 0."""
    return _share(np.sort(maxima), scores)


def _share(rising: Floats, scores: Floats) -> Floats:
    return (len(rising) - np.searchsorted(rising, least_tie(scores))) / len(rising)
