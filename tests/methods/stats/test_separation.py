from itertools import product

import numpy as np
import pytest
from scipy import stats

from bidsapp.methods.stats import separation

SECOND = np.arange(23) >= 12


def test_the_best_features_are_those_with_scipys_largest_t():
    data = np.random.default_rng(0).normal(size=(23, 30)) * np.logspace(-4, 3, 30)
    t = stats.ttest_ind(data[SECOND], data[~SECOND]).statistic
    assert list(separation.best_features(data, SECOND)) == list(np.argsort(-np.abs(t))[:2])


@pytest.mark.parametrize("seed", range(4))
def test_two_means_finds_the_best_of_all_splits(seed):
    points = stats.zscore(np.random.default_rng(seed).normal(size=(9, 2)))

    def squares(side):
        return sum(len(own) * own.var(axis=0).sum() for own in (points[side], points[~side]))

    splits = [np.array([True, *rest]) for rest in product((True, False), repeat=8)][1:]
    assert squares(separation.two_means(points)) == pytest.approx(min(map(squares, splits)))


def test_noise_is_told_apart_only_by_chance_though_its_best_features_look_good():
    """Features that were chosen before the folds would give about 0.8 here."""
    studies = np.random.default_rng(0).normal(size=(30, 23, 60))
    found = [separation.cross_validate(data, SECOND, 0) for data in studies]
    assert np.mean([one.balanced for one in found]) == pytest.approx(0.5, abs=0.07)
    assert sum(one.p <= 0.05 for one in found) <= 4


def test_a_planted_gap_gives_the_accuracy_of_its_closed_form_in_any_order():
    second = np.arange(400) >= 250
    data = np.random.default_rng(0).normal(size=(400, 8))
    data[second, :2] += np.sqrt(2)  # the groups lie 2 SD apart
    found = separation.cross_validate(data, second, 0)
    assert found.balanced == pytest.approx(stats.norm.cdf(1), rel=0.05) and found.p == 0.005
    assert separation.cross_validate(data[::-1], second[::-1], 0) == found


def test_p_is_no_smaller_than_the_possible_splits_allow():
    second = np.arange(6) >= 3
    data = np.random.default_rng(0).normal(size=(6, 4)) + 50 * second[:, None]
    assert all(separation.cross_validate(data, second, seed).p >= 2 / 20 for seed in range(10))
