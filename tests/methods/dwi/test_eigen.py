import numpy as np
import pytest

from bidsapp.methods.dwi import eigen


@pytest.mark.parametrize("size", [12, 27, 40])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_values_and_vectors_are_those_of_lapack(size, unit):
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((70, 125, size))
    samples[..., :3] *= [30, 9, 3]
    samples[0], samples[1, :, 2:] = 0, 0  # an empty patch, and one with no noise
    samples = samples @ np.linalg.qr(rng.standard_normal((size, size)))[0]
    matrices = samples.transpose(0, 2, 1) @ samples
    values, vectors = eigen.of_covariances(unit * matrices)
    expected, basis = np.linalg.eigh(matrices)
    np.testing.assert_allclose(values[2:] / unit, expected[2:], rtol=1e-3)
    np.testing.assert_allclose(np.abs(np.vecdot(vectors, basis, axis=1))[1:, -2:], 1, rtol=1e-4)
    np.testing.assert_allclose(vectors[2].T @ vectors[2], np.eye(size), atol=2e-3)
    assert not values[0].any() and np.isfinite(vectors).all()
    assert values[1, -3] < 1e-6 * values[1, -1]
