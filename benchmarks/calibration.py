"""The family-wise error rate of every corrected method over simulated null studies, and its power.

Each study is a cube of smooth noise. Its seed is its number, so the table can be reproduced.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from loky import get_reusable_executor
from scipy import ndimage

from bidsapp.core.arrays import Floats, Ints
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.design import Design
from bidsapp.methods.stats.engine import Inference, infer_each
from bidsapp.methods.stats.terms import Factor, build_design
from bidsapp.system import threads

METHODS = ("tfce", "cluster-extent", "cluster-mass", "voxel", "fdr")
NULL_STUDIES, PLANTED_STUDIES, PERMUTATIONS = 1000, 200, 100
LOWEST, HIGHEST = 0.032, 0.068
SIDE, FWHM, RADIUS, EFFECT_SD = 20, 3.0, 3.0, 1.2  # in voxels, but for the last


@dataclass(frozen=True)
class Study:
    """With no effect. `affected` weighs the planted one for each participant."""

    data: Floats
    design: Design
    affected: Floats


def smooth_noise(rng: np.random.Generator, people: int, side: int) -> Floats:
    white = rng.standard_normal((people, side, side, side), dtype=np.float32)
    noise = ndimage.gaussian_filter(white, FWHM / 2.355, mode="wrap", axes=(1, 2, 3))
    return noise.reshape(people, -1) / noise.std()


def _groups(data: Floats, sizes: list[int], blocks: Ints | None = None, **others: object) -> Study:
    codes = np.repeat(np.arange(len(sizes)), sizes)
    variables: dict = {"group": Factor(tuple("abc"[: len(sizes)]), codes), **others}
    terms = [(), *((name,) for name in variables)]
    return Study(
        data, build_design(variables, terms, ("group",), blocks=blocks, size=len(codes)), codes == 1
    )


def two_groups(rng: np.random.Generator, side: int) -> Study:
    return _groups(smooth_noise(rng, 30, side), [15, 15])


def covariate(rng: np.random.Generator, side: int) -> Study:
    """Age differs by 1.5 SD between the groups, and moves every voxel by 1 SD for each of its."""
    age = rng.standard_normal(30) + np.repeat([0, 1.5], 15)
    return _groups(smooth_noise(rng, 30, side) + age[:, None], [15, 15], age=age)


def sites(rng: np.random.Generator, side: int) -> Study:
    """14 + 6 and 3 + 7 people. The smaller site has an offset, and 1.5 times the noise."""
    site = np.repeat([0, 1, 0, 1], [14, 3, 6, 7])
    data = smooth_noise(rng, 30, side) * (1 + site[:, None] / 2) + 2 * site[:, None]
    return _groups(data, [17, 13], site, site=Factor(("x", "y"), site))


def skewed(rng: np.random.Generator, side: int) -> Study:
    """Log-normal noise, with a skewness of 1.75, in 20 + 10 people."""
    noise = np.exp(smooth_noise(rng, 30, side) / 2)
    return _groups(noise / noise.std(), [20, 10])


def rank_sum(rng: np.random.Generator, side: int) -> Study:
    study = skewed(rng, side)
    return replace(study, design=replace(study.design, statistic="ranksum"))


def unequal_variances(rng: np.random.Generator, side: int) -> Study:
    """The smaller group, of 12 against 24, has twice the SD."""
    scale = np.repeat([0.5, 1.0], [24, 12])[:, None]
    study = _groups(smooth_noise(rng, 36, side) * scale, [24, 12])
    return replace(study, design=replace(study.design, statistic="welch"))


def absentees(rng: np.random.Generator, side: int) -> Study:
    """Five of one group and one of the other lack up to half of the slices."""
    study = covariate(rng, side)
    for person in (0, 15, 16, 17, 18, 19):
        study.data[person, : rng.integers(1, side // 2) * side**2] = np.nan
    return study


def three_groups(rng: np.random.Generator, side: int) -> Study:
    return _groups(smooth_noise(rng, 36, side), [12, 14, 10])


def one_sample(rng: np.random.Generator, side: int) -> Study:
    return Study(
        smooth_noise(rng, 12, side), build_design({}, [()], (), blocks=None, size=12), np.ones(12)
    )


Scenario = Callable[[np.random.Generator, int], Study]
SCENARIOS: dict[str, Scenario] = {
    "Two groups": two_groups,
    "A covariate that follows the group": covariate,
    "Two unbalanced sites": sites,
    "Skewed noise": skewed,
    "Skewed noise, rank-sum": rank_sum,
    "Unequal variances, Welch": unequal_variances,
    "Missing slices": absentees,
    "Three groups": three_groups,
    "One sample": one_sample,
}


def findings(scenario: Scenario, effect_sd: float, seed: int, side: int = SIDE) -> list[bool]:
    """For each method, whether it finds anything: anywhere, or in the sphere if one is planted."""
    study = scenario(np.random.default_rng(seed), side)
    sphere = (np.linalg.norm(np.indices((side,) * 3) - side // 2, axis=0) <= RADIUS).ravel()
    data = (study.data + effect_sd * np.outer(study.affected, sphere)).astype(np.float32)
    cube = neighbourhood.volume(np.ones((side,) * 3, bool))
    where = sphere if effect_sd else slice(None)
    with threads.limited(1):
        results = infer_each(
            data, study.design, cube, Inference("", PERMUTATIONS, seed), methods=METHODS
        )
    return [any(c.significant[where].any() for c in found.contrasts) for found in results]


def run() -> Iterator[str]:
    yield f"\n| Error rate (power) | {' | '.join(METHODS)} |\n|---|{'---|' * len(METHODS)}"
    pool, outside = get_reusable_executor(threads.count()), []
    for name, scenario in SCENARIOS.items():
        errors, power = (
            np.mean(list(pool.map(partial(findings, scenario, effect), seeds, chunksize=20)), 0)
            for effect, seeds in ((0, range(NULL_STUDIES)), (EFFECT_SD, range(PLANTED_STUDIES)))
        )
        cells = (f"{error:.3f} ({found:.2f})" for error, found in zip(errors, power, strict=True))
        yield f"| {name} | {' | '.join(cells)} |"
        rates = zip(METHODS, errors, strict=True)
        outside += [f"{name}: {m}" for m, rate in rates if not LOWEST <= rate <= HIGHEST]
    if outside:
        sys.exit(f"Outside {LOWEST} to {HIGHEST}: {'; '.join(outside)}.")
