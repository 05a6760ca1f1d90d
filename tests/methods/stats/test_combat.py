import numpy as np
import pytest

from benchmarks.trust import error_rate, two_sites
from bidsapp.methods.stats import combat


def test_offsets_and_scales_go_while_the_effect_and_the_covariate_stay():
    rng = np.random.default_rng(0)
    site, age = np.repeat([0, 1], 200), rng.normal(size=400)
    group = rng.random(400) < np.where(site, 0.75, 0.25)
    data = rng.normal(size=(400, 300)) * (1 + site[:, None]) + (3 * site + 0.5 * age)[:, None]
    data[:, :30] += group[:, None]
    data[:7, 5] = np.nan
    combat.harmonise(data, group[:, None] - 0.5, age[:, None], site)
    model = np.column_stack([np.ones(400), site, group, age])
    known = np.delete(data, 5, axis=1)
    slopes = np.linalg.lstsq(model, known)[0]
    residuals = known - model @ slopes
    assert np.abs(slopes[1].mean()) < 0.05 and slopes[3].mean() == pytest.approx(0.5, rel=0.05)
    assert residuals[:200].std() == pytest.approx(residuals[200:].std(), rel=0.03)
    # In the pooled scale, the effect is 1.58 at the quiet site and 0.79 at the other.
    assert slopes[2, :29].mean() == pytest.approx(1.19, rel=0.1)
    assert np.isnan(data).sum() == 7


@pytest.mark.slow
def test_the_error_rate_over_a_thousand_null_studies():
    assert 0.025 <= error_rate(1000) <= 0.068


def test_a_true_effect_survives():
    assert np.mean([two_sites(seed, effect=2.5) <= 0.05 for seed in range(20)]) >= 0.8
