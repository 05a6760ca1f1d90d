"""The sandwich estimator and its wild bootstrap, against statsmodels and against plain formulas."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, stats

from benchmarks import longitudinal
from bidsapp.methods.stats import neighbourhood, people, robustness, sandwich
from bidsapp.methods.stats.coverage import coverage
from bidsapp.methods.stats.effect_sizes import partial_r_interval
from bidsapp.methods.stats.engine import Inference, infer
from bidsapp.methods.stats.terms import Factor, build_design
from bidsapp.system import threads


def made(sizes, seed=0, places=3):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    owners = np.repeat(np.arange(len(group)), rng.integers(2, 5, len(group)))
    years = rng.uniform(0, 3, len(owners))
    data = rng.standard_normal((len(group), places))[owners] * (1 + years[:, None])
    data += rng.standard_normal(data.shape) + (years * group[owners])[:, None]
    variables = {"group": Factor(tuple("abc"[: len(sizes)]), group[owners]), "years": years}
    terms = [(), ("group",), ("years",), ("group", "years")]
    design = build_design(variables, terms, terms[-1], blocks=None, size=len(owners))
    frame = pd.DataFrame({"group": group[owners], "years": years, "who": owners})
    return data.astype(np.float32), design.of_visits(owners), frame


def by_the_book(y, x, weights, owners):
    """The effect, its variance with residuals scaled for leverage, and each person's loadings."""
    bread, rest = np.linalg.inv(x.T @ x), np.eye(len(x)) - x @ np.linalg.pinv(x)
    loadings = [
        weights @ bread @ x[own].T @ linalg.inv(linalg.sqrtm(rest[np.ix_(own, own)])) @ rest[own]
        for own in (owners == n for n in np.unique(owners))
    ]
    variance = sum(np.outer(own @ y, own @ y) for own in loadings)
    return weights @ bread @ x.T @ y, variance, np.array(loadings)


def test_effects_and_plain_errors_are_statsmodels():
    data, design, frame = made((9, 14))
    data[[1, 7, 8], 1] = np.nan
    found = sandwich.estimate(
        data, design, design.contrasts[0], coverage(data, design), adjusted=False
    )
    for at, values in enumerate(data.T):
        own = frame.assign(y=values.astype(float)).dropna()
        how = {"groups": own.who, "use_correction": False}
        fit = smf.ols("y ~ C(group) * years", own).fit(cov_type="cluster", cov_kwds=how)
        assert found.effect[at] == pytest.approx(fit.params.iloc[-1], 1e-4)
        assert found.standard_error[at] == pytest.approx(fit.bse.iloc[-1], 1e-4)
        assert found.n[at] == own.who.nunique()


def test_adjusted_errors_and_degrees_of_freedom_are_bell_and_mccaffreys():
    data, design, _ = made((5, 9))
    data[[0, 9], 2] = np.nan
    [contrast] = design.contrasts
    found = robustness.fitted(data, design, contrast)
    for at, values in enumerate(data.T):
        rows = np.isfinite(values)
        own = values[rows], design.matrix[rows], contrast.weights, design.people[rows]
        [effect], [[variance]], loadings = by_the_book(*own)
        roots = np.linalg.eigvalsh(loadings[:, 0] @ loadings[:, 0].T)
        df, t = roots.sum() ** 2 / (roots**2).sum(), effect / np.sqrt(variance)
        assert (found.statistic[at], found.df[at]) == pytest.approx((t, df), 1e-4)
        assert found.p[at] == pytest.approx(2 * stats.t.sf(abs(t), df), 1e-3)


@pytest.mark.parametrize("sizes", [(4, 4), (4, 4, 4)])
def test_the_corrected_p_is_that_of_refitting_every_bootstrap(sizes):
    data, design, _ = made(sizes, seed=3)
    design = replace(design, contrasts=design.contrasts[:1])
    x, [contrast] = design.matrix, design.contrasts
    nuisance = design.nuisance(contrast)
    null = data - nuisance @ (nuisance.T @ data)
    every = np.array(list(itertools.product([1, -1], repeat=sum(sizes) - 1)))
    signs = np.column_stack([np.ones(len(every)), every])[:, design.people]  # the rest mirror these
    loadings = by_the_book(null[:, 0], x, contrast.weights, design.people)[2]
    samples = signs[:, :, None] * null
    effects = np.einsum("kr,brv->bvk", contrast.weights @ np.linalg.pinv(x), samples)
    shares = np.einsum("ikr,brv->bvik", loadings, samples)
    solved = np.linalg.solve(shares.swapaxes(2, 3) @ shares, effects[..., None])[..., 0]
    walds = (effects * solved).sum(axis=2)
    expected = (walds.max(axis=1)[:, None] >= walds[0] * (1 - 1e-9)).mean(axis=0)
    found = infer(data, design, neighbourhood.unconnected(3), Inference("voxel", 5000))
    assert found.exhaustive and found.permutations == 2 ** sum(sizes)
    np.testing.assert_allclose(found.contrasts[0].p_fwe, expected, rtol=5e-3)  # near ties count


def test_a_place_that_lacks_visits_is_bootstrapped_as_if_it_were_alone():
    data, design, _ = made((6, 6), places=160)
    data[[2, 11], :60], data[5, 60] = np.nan, np.nan  # a common pattern, and a rare one
    signs = np.random.default_rng(1).choice([-1, 1], (5, 12))[:, design.people].astype(np.float32)

    def heights(values):
        model = sandwich.fit(values, design, design.contrasts[0], coverage(values, design))[1]
        return model.heights(None, signs)

    together = heights(data)
    for at in (0, 60, 100):
        np.testing.assert_allclose(
            together[:, at], heights(data[:, [at]])[:, 0], rtol=2e-3, atol=1e-4
        )


def test_a_visit_given_twice_adds_no_evidence():
    data, design, _ = made((8, 8))
    twice = replace(design, matrix=design.matrix.repeat(2, 0), groups=design.groups.repeat(2))
    twice = twice.of_visits(design.people.repeat(2))
    once, again = (
        robustness.fitted(values, own, own.contrasts[0])
        for values, own in ((data, design), (data.repeat(2, 0), twice))
    )
    np.testing.assert_allclose(again.p, once.p, rtol=1e-3)


def test_threads_change_nothing():
    data, design, _ = made((8, 8), places=64)
    found = []
    for count in (1, 2):
        with threads.limited(count):
            found.append(infer(data, design, neighbourhood.chains(2, 32), Inference("tfce", 300)))
    np.testing.assert_array_equal(*(one.null.maxima for one in found))


def test_the_error_rate_holds_with_random_slopes_and_unequal_groups():
    count = 120
    false = np.sum([longitudinal.findings((15, 30), 0, seed) for seed in range(count)], axis=0)
    assert (false <= stats.binom.ppf(0.99, count, 0.05)).all()
    assert np.mean([longitudinal.findings((15, 30), 1.5, seed) for seed in range(10)]) >= 0.8


def test_each_persons_own_slope_skips_absent_values():
    owners, times = np.array([0, 0, 0, 1, 2, 2]), np.array([0, 1, 3, 2, 0, 2.0])
    values = np.array([[1, 3, 7, 5, 4, 3], [1, np.nan, 4, 5, np.nan, 3]]).T
    expected = [[2, 1], [np.nan, np.nan], [-0.5, np.nan]]
    slopes, weights = people.slopes(values, times, owners)
    np.testing.assert_allclose(slopes, expected)
    within = np.polyfit(people.within(times, owners), values[:, 0], 1)[0]
    assert np.nansum(slopes[:, 0] * weights[:, 0]) / weights[:, 0].sum() == pytest.approx(within)


def test_partial_r_is_that_of_all_visits_and_its_interval_agrees_with_the_effects():
    data, design, frame = made((9, 14), places=40)
    found = sandwich.estimate(data, design, design.contrasts[0], coverage(data, design))
    for at in range(3):
        own = frame.assign(y=data[:, at].astype(float), x=frame.group * frame.years)
        rests = (smf.ols(f"{name} ~ C(group) + years", own).fit().resid for name in "xy")
        assert found.partial_r[at] == pytest.approx(stats.pearsonr(*rests)[0], 1e-4)
    low, high = partial_r_interval(found, slice(None))
    assert ((low < found.partial_r) & (found.partial_r < high)).all()
    assert ((low > 0) | (high < 0)).tolist() == (found.p < 0.05).tolist()
    assert 0 < (found.p < 0.05).sum() < 40
