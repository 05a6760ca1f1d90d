"""Welch's tests, the rank-sum test, sign flips and the FDR, each against a library."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from bidsapp.methods.stats import linear, neighbourhood
from bidsapp.methods.stats.engine import Inference, infer
from bidsapp.methods.stats.terms import Factor, build_design
from tests.methods.stats.test_engine import noise, run, two_groups


def test_welchs_t_and_interval_match_scipy_also_where_people_are_absent():
    data = noise(17, 3) * np.repeat([1, 3], [11, 6])[:, None].astype(np.float32)
    data[[2, 12], 1] = np.nan
    [result] = run(data, replace(two_groups(11, 6), statistic="welch")).contrasts
    found = result.estimates
    for place, column in enumerate(data.T.astype(float)):
        a, b = (part[np.isfinite(part)] for part in (column[:11], column[11:]))
        theirs = stats.ttest_ind(b, a, equal_var=False)
        ours = [x[place] for x in (found.statistic, found.df, found.p, *found.interval())]
        expected = [theirs.statistic, theirs.df, theirs.pvalue, *theirs.confidence_interval()]
        np.testing.assert_allclose(ours, expected, rtol=2e-4)
    np.testing.assert_allclose(np.abs(result.heights), stats.norm.isf(found.p / 2), rtol=1e-3)


def test_welchs_f_and_its_pairs_match_statsmodels():
    codes = np.repeat(range(4), [5, 9, 7, 4])
    data = (noise(25, 1) - 0.5) * (1 + codes[:, None]).astype(np.float32)
    design = build_design(
        {"g": Factor(tuple("abcd"), codes)}, [(), ("g",)], ("g",), blocks=None, size=25
    )
    f, pair, *_ = (c.estimates for c in run(data, replace(design, statistic="welch")).contrasts)
    groups = [data[codes == code, 0].astype(float) for code in range(4)]
    theirs = anova_oneway(groups, use_var="unequal")
    np.testing.assert_allclose(
        [f.statistic[0], f.df[0], f.p[0], pair.p[0]],
        [
            *theirs[:1],
            theirs.df[1],
            theirs.pvalue,
            stats.ttest_ind(*groups[:2], equal_var=False)[1],
        ],
        rtol=1e-5,
    )


def test_welchs_error_with_a_covariate_is_the_sandwich_of_the_groups_variances():
    age, data = np.random.default_rng(4).uniform(20, 70, 16), noise(16, 1)
    found = run(data, replace(two_groups(10, 6, age=age), statistic="welch")).contrasts[0].estimates
    second = np.arange(16) >= 10
    matrix = np.column_stack([np.ones(16), second, age])
    forming = np.eye(16) - matrix @ np.linalg.pinv(matrix)
    squares, weights = (forming @ data[:, 0]) ** 2, np.linalg.pinv(matrix)[1] ** 2
    parts = [
        weights[g].sum() * squares[g].sum() / np.diag(forming)[g].sum() for g in (second, ~second)
    ]
    assert found.standard_error[0] == pytest.approx(np.sqrt(sum(parts)), rel=1e-5)


@pytest.mark.parametrize("sizes", [(3, 3), (8, 14), (5, 40), (13, 10)])
def test_the_rank_sum_test_matches_scipy_with_ties_and_absentees(sizes):
    data = noise(sum(sizes), 12)
    data[sizes[0] :, 6:] += 0.07
    data[:, ::3] = data[:, ::3].round(2)
    data[-1, :4] = np.nan
    [result] = run(data, replace(two_groups(*sizes), statistic="ranksum")).contrasts
    for place, column in enumerate(data.T.astype(float)):
        a, b = (part[np.isfinite(part)] for part in np.split(column, sizes[:1]))
        plain = stats.mannwhitneyu(b, a, method="asymptotic", use_continuity=False)
        z = np.sign(plain.statistic - len(a) * len(b) / 2) * stats.norm.isf(plain.pvalue / 2)
        assert result.estimates.p[place] == pytest.approx(stats.mannwhitneyu(b, a).pvalue, rel=1e-8)
        assert result.estimates.statistic[place] == pytest.approx(z, rel=1e-8, abs=1e-12)
        assert result.heights[place] == pytest.approx(z, rel=1e-4, abs=1e-5)
        assert result.estimates.effect[place] == pytest.approx(b.mean() - a.mean())


def test_a_one_sample_test_goes_through_every_flip_of_signs():
    data = noise(7, 5) - np.float32(0.46)
    design = build_design({}, [()], (), blocks=None, size=7)
    results = infer(data, design, neighbourhood.unconnected(5), Inference("cluster-extent"))
    signs = np.array(list(itertools.product((1.0, -1.0), repeat=7)))
    t = np.abs(stats.ttest_1samp(signs[:, :, None] * data, 0, axis=1).statistic)
    assert (results.permutations, results.smallest_p) == (128, 2 / 128)
    expected = (t.max(axis=1, keepdims=True) >= t[0] - 1e-6).mean(axis=0)
    np.testing.assert_allclose(results.contrasts[0].p_fwe, expected)


def test_the_fdr_is_benjamini_and_hochbergs_on_pooled_permutations():
    data = noise(10, 20)
    data[5:, :6] += 0.1
    splits = (np.isin(range(10), first) for first in itertools.combinations(range(10), 5))
    t = np.abs([stats.ttest_ind(data[own].astype(float), data[~own]).statistic for own in splits])
    p = (t.reshape(-1, 1) >= t[0] - 1e-6).mean(axis=0)
    found = run(data, two_groups(5, 5), "fdr", 300).contrasts[0].p_decisive
    np.testing.assert_allclose(found, stats.false_discovery_control(p), rtol=0.01)


def test_the_interval_of_eta_squared_puts_the_observed_f_in_the_tails():
    f = 0.4 / 0.6 * 27 / 2
    shifts = [30 * end / (1 - end) for end in linear.eta_squared_interval(0.4, 2, 27)]
    np.testing.assert_allclose(stats.ncf.cdf(f, 2, 27, shifts), [0.975, 0.025], rtol=1e-5)
    assert linear.eta_squared_interval(0.1, 2, 27)[0] == 0
