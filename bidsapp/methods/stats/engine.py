"""Test a participants × locations matrix, with p values corrected by permutation.

One family is all the locations, directions and contrasts of one design.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.methods.stats import fdr, linear, null, ranksum, sandwich, welch
from bidsapp.methods.stats.coverage import Coverage, coverage
from bidsapp.methods.stats.design import Contrast, Design
from bidsapp.methods.stats.neighbourhood import Neighbourhood
from bidsapp.methods.stats.null import FamilyNull
from bidsapp.methods.stats.permutations import Permutations, draw_permutations
from bidsapp.methods.stats.permuted import PermutedModel
from bidsapp.methods.stats.scoring import Scorer
from bidsapp.progress import Advance

_POWER = 0.8


@dataclass(frozen=True)
class Inference:
    method: str = "tfce"  # or cluster-extent, cluster-mass, voxel, fdr, uncorrected
    permutations: int = 5000
    seed: int = 0
    alpha: float = 0.05
    cluster_p: float = 0.001
    side: int = 0  # 1 or −1 tests only for effects of that sign, and needs t or z

    def height_of(self, p: float) -> float:
        """That which has this uncorrected p."""
        return float(-scipy.special.ndtri(p if self.side else p / 2))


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
    null: FamilyNull
    exhaustive: bool
    smallest_p: float
    critical_height: float  # that one location needs on its own; infinite if none could do

    @property
    def permutations(self) -> int:
        return len(self.null.maxima)

    def detectable_effect(self, result: ContrastResult, at: Ints | slice = slice(None)) -> float:
        """At a typical location of a t test, with a power of 0.8."""
        error, df = result.estimates.standard_error[at], result.estimates.df[at]
        if not np.isfinite(error).any() or not np.isfinite(self.critical_height):
            return np.nan
        typical = np.median(df[np.isfinite(error)])
        critical = -scipy.special.stdtrit(typical, scipy.special.ndtr(-self.critical_height))
        return float(scipy.special.nctdtrinc(typical, 1 - _POWER, critical) * np.nanmedian(error))


def infer(
    data: Floats,
    design: Design,
    neighbourhood: Neighbourhood,
    inference: Inference,
    *,
    advance: Advance = lambda share: None,
    refill: Callable[[], object] | None = None,
) -> Results:
    """Test data (participants, locations), in which NaN marks what a participant lacks.

    `advance` is told each share of the work as it is done. Given `refill`, the engine may work in
    the memory of float32 data, and calls it to have their values put back.
    """
    methods = [inference.method]
    return infer_each(
        data, design, neighbourhood, inference, methods=methods, advance=advance, refill=refill
    )[0]


def infer_each(
    data: Floats,
    design: Design,
    neighbourhood: Neighbourhood,
    inference: Inference,
    *,
    methods: Sequence[str],
    advance: Advance = lambda share: None,
    refill: Callable[[], object] | None = None,
) -> list[Results]:
    """As `infer`, by several methods in one pass through the permutations."""
    cover = coverage(data, design)
    shuffles = draw_permutations(design, inference.permutations, inference.seed)
    threshold, side = inference.height_of(inference.cluster_p), inference.side
    touching = len(neighbourhood.neighbours)
    scorers = [Scorer(m if touching else "voxel", neighbourhood, threshold, side) for m in methods]
    scorers.append(Scorer("voxel", neighbourhood, side=side))  # for the critical height
    passes = []
    for contrast in design.contrasts:
        passes.append(
            _go_through(
                *_fit(data, design, contrast, cover, side=side, in_place=bool(refill)),
                shuffles,
                scorers,
                pooled="fdr" in methods,
                advance=lambda done: advance(done / len(design.contrasts)),
            )
        )
        if refill:
            refill()

    if len(cover.present) > 1:
        for contrast, done in zip(design.contrasts, passes, strict=True):
            twins = _twins(design, contrast, shuffles, side)
            done.maxima[twins] = np.maximum(done.maxima[twins], done.maxima[0])
    tallest = np.sort(np.max([done.maxima[:, -1] for done in passes], axis=0))
    passing = tallest[null.share_reaching(tallest, tallest) <= inference.alpha]
    critical = float(tallest[-len(passing) - 1]) if len(passing) else np.inf
    results = []
    for index, method in enumerate(methods):
        maxima = np.max([done.maxima[:, index] for done in passes], axis=0)
        p_fwe = decisive = [null.share_reaching(maxima, done.scores[index]) for done in passes]
        if method == "uncorrected":
            decisive = [done.estimates.p for done in passes]
        elif method == "fdr":
            decisive = list(fdr.adjusted(np.stack([done.pool.p() for done in passes])))
        contrasts = [
            ContrastResult(
                contrast,
                done.estimates,
                done.heights,
                done.scores[index],
                corrected,
                p,
                (p <= inference.alpha) & done.estimates.tested,
            )
            for contrast, done, corrected, p in zip(
                design.contrasts, passes, p_fwe, decisive, strict=True
            )
        ]
        smallest_p = float(null.share_reaching(maxima, maxima).min())
        alone = inference.height_of(inference.alpha) if method == "uncorrected" else critical
        family = FamilyNull(maxima, shuffles.fingerprint)
        results.append(Results(contrasts, family, shuffles.exhaustive, smallest_p, alone))
    return results


@dataclass(frozen=True, eq=False)
class _Pass:
    """One contrast. Its `maxima` are (permutations, scorers)."""

    estimates: linear.Estimates
    heights: Floats
    scores: list[Floats]
    maxima: Floats
    pool: fdr.PooledNull


def _go_through(
    estimates: linear.Estimates,
    model: null.Permutable,
    shuffles: Permutations,
    scorers: list[Scorer],
    *,
    pooled: bool,
    advance: Advance,
) -> _Pass:
    heights = null.observed_heights(model, shuffles)
    scores: list[Floats] = [scorer.scores(heights).astype(np.float64) for scorer in scorers]
    maxima = [[own.max() for own in scores]]
    pool = fdr.PooledNull(heights, estimates.tested, scorers[0].side)

    def summarise(maps: Floats) -> Iterable[tuple[list[float], Ints]]:
        tallies = [pool.tally(permuted) if pooled else np.zeros(0, int) for permuted in maps]
        largest = np.column_stack([scorer.maxima(maps) for scorer in scorers])
        return zip(largest.tolist(), tallies, strict=True)

    for largest, tally in null.summaries(model, shuffles, summarise, advance):
        maxima.append(largest)
        pool.add(tally)
    return _Pass(estimates, heights, scores, np.array(maxima), pool)


def _twins(design: Design, contrast: Contrast, shuffles: Permutations, side: int) -> Bools:
    """The permutations that tie with the observed one on any complete data, as swapping two equal
    groups does. A few absent values must not break that tie, for that would halve p."""
    probe = np.random.default_rng(0).standard_normal((len(design.matrix), 8), np.float32)
    _, model = _fit(probe, design, contrast, coverage(probe, design))
    size = np.positive if side else np.abs
    observed = size(null.observed_heights(model, shuffles))
    ties = null.summaries(
        model, shuffles, lambda h: np.abs(size(h) - observed).max(axis=1) < 1e-3, lambda done: None
    )
    return np.array([True, *ties])


def _fit(
    data: Floats,
    design: Design,
    contrast: Contrast,
    cover: Coverage,
    *,
    side: int = 0,
    in_place: bool = False,
) -> tuple[linear.Estimates, null.Permutable]:
    model: null.Permutable
    if design.statistic == "ranksum":
        return ranksum.fit(data, design, contrast, cover, side)
    if design.statistic == "welch":
        estimates, model = welch.fit(data, design, contrast, cover)
    elif design.statistic == "sandwich":
        estimates, model = sandwich.fit(data, design, contrast, cover)
    else:
        estimates, residuals = linear.fit(data, design, contrast, cover, in_place=in_place)
        model = PermutedModel.prepare(residuals, cover)
    return linear.on_one_side(estimates, side) if side else estimates, model
