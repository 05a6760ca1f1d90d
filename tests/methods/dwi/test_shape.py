import numpy as np
import pytest
from dipy.reconst import dti
from scipy.special import elliprg

from bidsapp.core.tensor_maps import TENSOR_METRICS
from bidsapp.methods.dwi import shape

EVALS = np.sort(np.random.default_rng(0).uniform(0.1e-3, 2e-3, (200, 3)))[:, ::-1]
DIPY = {
    "fa": dti.fractional_anisotropy,
    "md": dti.mean_diffusivity,
    "ad": dti.axial_diffusivity,
    "rd": dti.radial_diffusivity,
    "cl": dti.linearity,
    "cp": dti.planarity,
    "cs": dti.sphericity,
    "mo": lambda evals: dti.mode(evals[:, None] * np.eye(3)),
}


@pytest.mark.parametrize("name", DIPY)
def test_a_measure_matches_dipy(name):
    np.testing.assert_allclose(shape.MEASURES[name](EVALS), DIPY[name](EVALS), rtol=1e-8)


def test_ear_is_one_minus_the_ellipsoids_share_of_its_spheres_area():
    a, b, c = EVALS.T
    exact = a * b * c * elliprg(a**-2, b**-2, c**-2) / a**2
    # Thomsen's approximation is within 1.061 % of the exact area.
    np.testing.assert_allclose(1 - shape.ellipsoidal_area_ratio(EVALS), exact, rtol=0.0107)


def test_ear_follows_its_published_equation():
    p, (a, b, c) = 1.6075, EVALS.T
    written = 1 - ((a**p * b**p + c**p * b**p + a**p * c**p) / (3 * a ** (2 * p))) ** (1 / p)
    np.testing.assert_allclose(shape.ellipsoidal_area_ratio(EVALS), written, rtol=1e-10)


def test_every_metric_has_a_formula_that_is_zero_for_no_diffusion():
    assert {name: f(np.zeros((1, 3)))[0] for name, f in shape.MEASURES.items()} == dict.fromkeys(
        map(str, TENSOR_METRICS), 0
    )
