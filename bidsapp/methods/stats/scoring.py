"""From heights to the scores whose maximum is compared across permutations."""

from dataclasses import dataclass

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.methods.stats.neighbourhood import Neighbourhood, components
from bidsapp.methods.stats.tfce import tfce, with_power
from bidsapp.methods.stats.tfce_maximum import max_tfce


@dataclass(frozen=True)
class Scorer:
    """`method` is tfce, cluster-extent or cluster-mass; any other scores the height itself."""

    method: str
    neighbourhood: Neighbourhood
    threshold: float = 0.0  # the height that forms clusters
    side: int = 0  # 1 or −1 scores only heights of that sign
    height_power: float = 2.0  # TFCE's H

    @property
    def forms_clusters(self) -> bool:
        return self.method in ("cluster-extent", "cluster-mass")

    def scores(self, heights: Floats) -> Floats:
        return np.maximum.reduce([self._upper(side) for side in self._sides(heights)])

    def maxima(self, maps: Floats) -> Floats:
        """The largest score of each map (maps, locations)."""
        if self.method == "voxel" and not self.side:
            return np.maximum(maps.max(axis=1), -maps.min(axis=1)).astype(float)
        if self.method == "tfce":
            tested = np.maximum(self.side * maps, 0) if self.side else maps
            return max_tfce(with_power(tested, self.height_power), self.neighbourhood)
        return np.array([self.scores(heights).max() for heights in maps], float)

    def _sides(self, heights: Floats) -> list[Floats]:
        return [heights if sign > 0 else -heights for sign in (1, -1) if sign != -self.side]

    def _upper(self, heights: Floats) -> Floats:
        if self.method == "tfce":
            return tfce(with_power(heights, self.height_power), self.neighbourhood)
        if not self.forms_clusters:
            return heights
        above = heights > self.threshold
        labels = components(above.view(np.int8), self.neighbourhood)[above]
        totals = np.bincount(labels, heights[above] if self.method == "cluster-mass" else None)
        scores = np.zeros(len(heights))
        scores[above] = totals[labels]
        return scores
