"""One contrast, tested one-sided and corrected alone, by the conventions of FSL's randomise.

A t test enhances and thresholds t itself; an F test, the z with the same p.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.arrays import Bools, Floats
from bidsapp.methods.stats import heights, linear, null
from bidsapp.methods.stats.coverage import coverage
from bidsapp.methods.stats.design import Design
from bidsapp.methods.stats.permuted import PermutedModel
from bidsapp.methods.stats.relabelling import Relabellings
from bidsapp.methods.stats.scoring import Scorer
from bidsapp.progress import Advance


@dataclass(frozen=True, eq=False)
class OneSided:
    """The p values are (scorers, locations). Both kinds come from the relabellings."""

    estimates: linear.Estimates
    corrected: Floats
    uncorrected: Floats | None


def infer_one_sided(
    data: Floats,
    design: Design,
    shuffles: Relabellings,
    scorers: Sequence[Scorer],
    uncorrected: bool,
    advance: Advance = lambda share: None,
) -> OneSided:
    [contrast], cover = design.contrasts, coverage(data, design)
    estimates, residuals = linear.fit(data, design, contrast, cover)
    if not scorers or not estimates.tested.any():
        return OneSided(estimates, np.ones((len(scorers), data.shape[1])), None)
    scale = heights.one_sided_z if contrast.is_f else heights.unchanged
    model, untested = PermutedModel.prepare(residuals, cover, scale), ~estimates.tested

    def lowered(found: Floats) -> Floats:
        found[untested] = np.finfo(np.float32).min / 2
        return found

    def scores(found: Floats) -> Floats:
        return np.array([scorer.scores(found) for scorer in scorers], np.float64)

    observed = scores(lowered(null.observed_heights(model, shuffles)))
    needed = null.least_tie(observed)

    def summarise(found: Floats) -> tuple[Floats, Bools | bool]:
        found = lowered(found)
        if not uncorrected:
            return np.array([scorer.maximum(found) for scorer in scorers]), False
        maps = scores(found)
        return maps.max(axis=1), maps >= needed

    maxima, reached = [observed.max(axis=1)], np.ones(observed.shape, np.int32)
    for largest, reaching in null.summaries(model, shuffles, summarise, advance):
        maxima.append(largest)
        reached += reaching
    corrected = np.array(list(map(null.share_reaching, np.transpose(maxima), observed)))
    return OneSided(estimates, corrected, reached / len(shuffles) if uncorrected else None)
