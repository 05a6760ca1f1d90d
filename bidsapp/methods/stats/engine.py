"""Test a participants × locations matrix, with p values corrected by permutation.

One family is all the locations, both directions and all the contrasts of one design.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bidsapp import threads
from bidsapp.arrays import Bools, Floats
from bidsapp.methods.stats import linear
from bidsapp.methods.stats.coverage import coverage
from bidsapp.methods.stats.design import Contrast, Design
from bidsapp.methods.stats.neighbourhood import Neighbourhood, components
from bidsapp.methods.stats.permuted import PermutedModel
from bidsapp.methods.stats.relabelling import Relabellings, relabellings
from bidsapp.methods.stats.tfce import max_tfce, tfce

_TIE = 1e-4  # scores this close are equal but for float32 rounding
_ROWS_PER_PRODUCT = 64


@dataclass(frozen=True)
class Inference:
    method: str = "tfce"  # or cluster-extent, cluster-mass, voxel, fdr, uncorrected
    permutations: int = 5000
    seed: int = 0
    alpha: float = 0.05
    cluster_p: float = 0.001


@dataclass(frozen=True, eq=False)
class ContrastResult:
    """By location. `p_decisive` is what `alpha` applies to: corrected, unless asked otherwise."""

    contrast: Contrast
    estimates: linear.Estimates
    heights: Floats
    scores: Floats
    p_fwe: Floats
    p_decisive: Floats
    significant: Bools


@dataclass(frozen=True, eq=False)
class Results:
    contrasts: list[ContrastResult]
    permutations: int
    exhaustive: bool
    smallest_p: float


def infer(
    data: Floats,
    design: Design,
    neighbourhood: Neighbourhood,
    inference: Inference,
    advance: Callable[[float], None] = lambda share: None,
) -> Results:
    """Test data (participants, locations), in which NaN marks what a participant lacks.

    `advance` is told each share of the work as it is done.
    """
    cover = coverage(data, design)
    shuffles = relabellings(design, inference.permutations, inference.seed)
    scorer = _Scorer(inference, neighbourhood)
    fits, null = [], np.zeros(len(shuffles))
    for contrast in design.contrasts:
        estimates, residuals = linear.fit(data, design, contrast, cover)
        model = PermutedModel.prepare(residuals, cover)
        heights = model.heights(shuffles.orders[:1], shuffles.signs[:1])[0]
        scores = scorer.scores(heights)
        maxima = _maxima(
            model, shuffles, scorer, lambda done: advance(done / len(design.contrasts))
        )
        maxima[0] = scores.max(initial=0)
        null = np.maximum(null, maxima)
        fits.append((contrast, estimates, heights, scores))
        del model, residuals  # as large as the data, so gone before the next is made

    null.sort()
    p_fwe = [_share_reaching(null, scores) for *_, scores in fits]
    decisive = p_fwe
    if inference.method == "uncorrected":
        decisive = [estimates.p for _, estimates, *_ in fits]
    elif inference.method == "fdr":
        decisive = _false_discovery_rates([estimates for _, estimates, *_ in fits])
    contrasts = [
        ContrastResult(*fit, corrected, p, (p <= inference.alpha) & fit[1].tested)
        for fit, corrected, p in zip(fits, p_fwe, decisive, strict=True)
    ]
    smallest_p = float(_share_reaching(null, null[-1:])[0])
    return Results(contrasts, len(shuffles), shuffles.exhaustive, smallest_p)


@dataclass(frozen=True)
class _Scorer:
    """Turns heights into the scores whose maximum is compared across relabellings."""

    inference: Inference
    neighbourhood: Neighbourhood

    def scores(self, heights: Floats) -> Floats:
        method, sizes = self.inference.method, np.abs(heights)
        if method == "tfce":
            return np.abs(tfce(heights, self.neighbourhood))
        if method.startswith("cluster"):
            above = sizes > -special.ndtri(self.inference.cluster_p / 2)
            labels = components(heights * above, self.neighbourhood)[above]
            totals = np.bincount(labels, sizes[above] if method == "cluster-mass" else None)
            scores = np.zeros(len(heights))
            scores[above] = totals[labels]
            return scores
        return sizes.astype(np.float64)

    def maximum(self, heights: Floats) -> float:
        if self.inference.method == "tfce":
            return max_tfce(heights, self.neighbourhood)
        return float(self.scores(heights).max(initial=0))


def _maxima(
    model: PermutedModel, shuffles: Relabellings, scorer: _Scorer, advance: Callable[[float], None]
) -> Floats:
    batch = max(_ROWS_PER_PRODUCT // model.residuals.basis.shape[1], 4)

    def work(start: int) -> list[float]:
        part = slice(start, start + batch)
        return [
            scorer.maximum(h) for h in model.heights(shuffles.orders[part], shuffles.signs[part])
        ]

    maxima: list[float] = []
    for found in threads.stream(work, range(0, len(shuffles), batch)):
        maxima += found
        advance(len(found) / len(shuffles))
    return np.array(maxima)


def _share_reaching(sorted_null: Floats, scores: Floats) -> Floats:
    """The observed study is among the relabellings, so this is never 0."""
    return (len(sorted_null) - np.searchsorted(sorted_null, scores * (1 - _TIE))) / len(sorted_null)


def _false_discovery_rates(family: list[linear.Estimates]) -> list[Floats]:
    """Benjamini and Hochberg's adjusted p, over every tested location of every contrast."""
    from scipy.stats import false_discovery_control  # scipy.stats is slow to import

    p = np.stack([estimates.p for estimates in family])
    tested = np.stack([estimates.tested for estimates in family])
    if tested.any():
        p[tested] = false_discovery_control(p[tested])
    return list(p)
