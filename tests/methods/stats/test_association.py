import numpy as np
import pytest
from scipy import stats

from bidsapp.methods.stats.association import are_apart, p_of
from bidsapp.methods.stats.terms import Factor


def factors(table):
    cells = np.repeat(np.argwhere(np.ones_like(table)), np.ravel(table), axis=0)
    return [Factor(("x", "y", "z"), codes) for codes in cells.T]


def test_numbers_match_scipys_anova_and_correlation():
    x, y = np.random.default_rng(0).normal(size=(2, 12))
    thirds = Factor(("a", "b", "c"), np.repeat([0, 1, 2], 4))
    assert p_of(x, thirds) == p_of(thirds, x) == pytest.approx(stats.f_oneway(*x.reshape(3, 4))[1])
    assert p_of(x, y) == pytest.approx(stats.pearsonr(x, y).pvalue)
    assert p_of(np.full(12, 0.1), thirds) is None and p_of(x, np.full(12, 0.1)) is None


def test_levels_match_the_hypergeometric_sum_over_all_tables():
    table = np.array([[5, 1], [2, 4], [1, 5]])
    splits = [(a, b, 8 - a - b) for a in range(7) for b in range(7) if 2 <= a + b <= 8]
    chances = stats.multivariate_hypergeom([6, 6, 6], 8).pmf([table[:, 0], *splits])
    exact = chances[1:][chances[1:] <= chances[0] * 1.000001].sum()
    assert p_of(*factors(table)) == pytest.approx(exact, rel=0.08)
    assert p_of(*factors([[3, 0], [0, 3]])) == pytest.approx(2 / 20)
    assert are_apart(*factors([[3, 0], [0, 3]])) and not are_apart(*factors([[3, 3]]))
