"""One contrast, tested one-sided and corrected alone, by the conventions of FSL's randomise.

A t test enhances and thresholds t itself. An F test enhances the z with the same p, but forms its
clusters from F.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.core.arrays import Bools, Floats
from bidsapp.methods.stats import heights, linear, null
from bidsapp.methods.stats.coverage import coverage
from bidsapp.methods.stats.design import Design
from bidsapp.methods.stats.permutations import Permutations
from bidsapp.methods.stats.permuted import PermutedModel
from bidsapp.methods.stats.scoring import Scorer
from bidsapp.progress import Advance


@dataclass(frozen=True, eq=False)
class OneSided:
    """Scores and p values are (scorers, locations), and `maxima` are (scorers, permutations)."""

    estimates: linear.Estimates
    scores: Floats
    maxima: Floats
    corrected: Floats
    uncorrected: Floats | None


def infer_one_sided(
    data: Floats,
    design: Design,
    shuffles: Permutations,
    scorers: Sequence[Scorer],
    scale: heights.Scale,
    *,
    uncorrected: bool,
    advance: Advance = lambda share: None,
) -> OneSided:
    [contrast], cover = design.contrasts, coverage(data, design)
    estimates, residuals = linear.fit(data, design, contrast, cover)
    if not scorers or not estimates.tested.any():
        ones = np.ones((len(scorers), data.shape[1]))
        return OneSided(estimates, 0 * ones, np.zeros((len(scorers), 1)), ones, None)
    model, untested = PermutedModel.prepare(residuals, cover, scale), ~estimates.tested

    def lowered(found: Floats) -> Floats:
        found[..., untested] = np.finfo(np.float32).min / 2
        return found

    def scores(found: Floats) -> Floats:
        return np.array([scorer.scores(found) for scorer in scorers], np.float64)

    observed = scores(lowered(null.observed_heights(model, shuffles)))
    needed = null.least_tie(observed)

    def summarise(batch: Floats) -> list[tuple[Floats, Bools | bool]]:
        batch = lowered(batch)
        if uncorrected:
            return [(maps.max(axis=1), maps >= needed) for maps in map(scores, batch)]
        return [(own, False) for own in np.transpose([one.maxima(batch) for one in scorers])]

    maxima, reached = [observed.max(axis=1)], np.ones(observed.shape, np.int32)
    for largest, reaching in null.summaries(model, shuffles, summarise, advance):
        maxima.append(largest)
        reached += reaching
    nulls = np.transpose(maxima)
    corrected = np.array(list(map(null.share_reaching, nulls, observed)))
    plain = reached / len(shuffles) if uncorrected else None
    return OneSided(estimates, observed, nulls, corrected, plain)
