import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from bidsapp.methods.stats import neighbourhood, robustness
from bidsapp.methods.stats.engine import Inference, infer
from bidsapp.methods.stats.terms import Factor, build_design

GROUP = np.repeat([0, 1], 10)
DESIGN = build_design({"g": Factor(("a", "b"), GROUP)}, [(), ("g",)], ("g",), blocks=None, size=20)
MODEL = DESIGN, DESIGN.contrasts[0]


def test_the_weakest_refit_is_that_without_the_outlier():
    values = np.random.default_rng(0).normal(size=20)
    values[17] += 40
    who, refit = robustness.weakest_without_one(values, *MODEL)
    expected = stats.ttest_ind(np.delete(values[10:], 7), values[:10])
    assert who == 17 and not refit.holds and refit.p == pytest.approx(expected.pvalue)


def test_a_covariate_is_added_as_statsmodels_adds_it():
    rng = np.random.default_rng(0)
    age = 40 + 15 * GROUP + rng.normal(0, 6, 20)
    values = age / 10 + rng.normal(0, 0.2, 20)
    age[2] = np.nan
    refit = robustness.with_covariates(values, *MODEL, np.column_stack([age, 2 * age]))
    fit = sm.OLS(values, sm.add_constant(np.column_stack([GROUP, age])), missing="drop").fit()
    assert refit.p == pytest.approx(fit.pvalues[1]) and not refit.holds


def test_a_mean_difference_that_follows_another_is_explained_by_it():
    rng, design = np.random.default_rng(0), build_design({}, [()], (), blocks=None, size=20)
    shift = rng.normal(3, 1, 20)
    values = 0.5 * shift + rng.normal(0, 0.2, 20)
    refit = robustness.with_covariates(values, design, design.contrasts[0], shift[:, None])
    fit = sm.OLS(values, sm.add_constant(shift)).fit()
    assert refit.share == pytest.approx(fit.params[0] / values.mean()) and not refit.holds


def test_a_covariate_that_is_the_group_leaves_nothing_to_estimate():
    refit = robustness.with_covariates(np.arange(20.0), *MODEL, 3.0 * GROUP[:, None])
    assert np.isnan(refit.share) and not refit.holds


def test_the_detectable_effect_is_found_four_times_in_five():
    rng, apart = np.random.default_rng(0), neighbourhood.unconnected(400)
    noise, inference = rng.normal(size=(20, 400)).astype("f4"), Inference("voxel", 1000)
    null = infer(noise, DESIGN, apart, inference)
    effect, found = null.detectable_effect(null.contrasts[0]), []
    for _ in range(10):
        data = rng.normal(size=(20, 400)).astype("f4")
        data[10:, :20] += effect
        found += infer(data, DESIGN, apart, inference).contrasts[0].significant[:20].tolist()
    assert np.mean(found) == pytest.approx(0.8, rel=0.12)
