import numpy as np
import pytest
import statsmodels.api as sm
from scipy import ndimage

from bidsapp.methods.stats import neighbourhood, single_case
from bidsapp.methods.stats.single_case import Family


def test_t_is_that_of_a_term_for_the_one_person():
    rng, is_control = np.random.default_rng(0), np.arange(14) < 12
    covariates = sm.add_constant(rng.normal(size=(14, 2)))
    data = rng.normal(size=(14, 3))
    data[3, 1], data[:5, 2] = np.nan, np.nan
    found = single_case.deviations(data, covariates, is_control)
    for row, column in [(0, 0), (12, 0), (5, 1), (13, 1)]:
        own = np.arange(14) == row
        used = (is_control | own) & np.isfinite(data[:, column])
        fit = sm.OLS(data[used, column], np.column_stack([covariates, own])[used]).fit()
        assert found.t[row, column] == pytest.approx(fit.tvalues[-1], rel=1e-5)
        assert found.df[column] - is_control[row] == fit.df_resid
    assert np.isnan(found.t[:, 2]).all() and np.isnan(found.t[3, 1])


def test_a_person_from_a_site_without_controls_is_not_tested():
    covariates = np.column_stack([np.ones(12), np.arange(12) == 11])
    found = single_case.deviations(
        np.random.default_rng(0).normal(size=(12, 1)), covariates, np.arange(12) < 10
    )
    assert np.isfinite(found.t[10, 0]) and np.isnan(found.t[11, 0])


def test_few_healthy_people_get_any_finding():
    """100 sets of 20 controls, with 10 healthy people; a map with an age effect, and a table."""
    rng, is_control, alarms = np.random.default_rng(0), np.arange(30) < 20, []
    touching = neighbourhood.volume(np.ones((8, 8, 6), bool)), neighbourhood.unconnected(16)
    for _ in range(100):
        age = rng.uniform(20, 70, 30)
        maps = ndimage.gaussian_filter(rng.normal(size=(30, 8, 8, 6)), (0, 1, 1, 1)).reshape(30, -1)
        both = maps + 0.01 * age[:, None], rng.standard_t(4, (30, 16))
        families = [
            Family(single_case.deviations(data, sm.add_constant(age), is_control), own)
            for data, own in zip(both, touching, strict=True)
        ]
        maxima = single_case.null_maxima(families)
        for row in range(20, 30):
            alarms.append(min(p.min() for p in single_case.p_values(families, maxima, row)) <= 0.05)
    assert 0.005 < np.mean(alarms) <= 0.075


def test_nineteen_controls_reach_five_per_cent():
    assert single_case.controls_needed(0.05) == 19 and single_case.controls_needed(0.01) == 99
