"""A quick part of benchmarks/calibration.py: fewer studies, so wider limits."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import calibration


@pytest.mark.slow
def test_few_null_studies_find_anything():
    scenarios = (calibration.covariate, calibration.sites, calibration.skewed)
    scenarios += (calibration.unequal_variances, calibration.absentees)
    found = [
        calibration.findings(scenarios[seed % len(scenarios)], 0, seed, side=10)
        for seed in range(400)
    ]
    low, high = stats.binom.interval(0.995, 400, 0.05)
    assert ((low <= np.sum(found, axis=0)) & (np.sum(found, axis=0) <= high)).all()


@pytest.mark.parametrize("scenario", calibration.SCENARIOS.values())
def test_every_method_finds_a_strong_effect(scenario):
    assert all(calibration.findings(scenario, 3, 0, side=10))
