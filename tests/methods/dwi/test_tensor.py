import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import dti
from scipy.spatial.transform import Rotation

from bidsapp.core.gradients import GradientTable
from bidsapp.methods.dwi import tensor
from bidsapp.system import threads
from tests.support import directions

GRADIENTS = GradientTable(
    np.r_[0.0, 0.0, [1000.0] * 20], np.vstack([np.zeros((2, 3)), directions(20)])
)


def voxels(count, noise=0.0):
    rng = np.random.default_rng(1)
    turns = Rotation.random(count, rng).as_matrix()
    matrices = turns * rng.uniform(0.3e-3, 2e-3, (count, 1, 3)) @ turns.transpose(0, 2, 1)
    adc = np.einsum("vi,nij,vj->nv", GRADIENTS.bvecs, matrices, GRADIENTS.bvecs)
    signal = 900 * np.exp(-GRADIENTS.bvals * adc)
    return matrices, np.abs(signal + rng.normal(0, noise, signal.shape))


@pytest.mark.parametrize("weighted", [False, True])
def test_a_noise_free_tensor_is_recovered(weighted):
    matrices, signal = voxels(50)
    fitted = tensor.fit(signal, GRADIENTS, weighted)
    np.testing.assert_allclose(
        fitted.tensors, matrices[:, *np.triu_indices(3)], rtol=1e-7, atol=1e-14
    )
    np.testing.assert_allclose(fitted.s0, 900, rtol=1e-9)
    assert fitted.residual.max() < 1e-9


@pytest.mark.parametrize("method", ["OLS", "WLS"])
def test_the_fit_matches_dipy_on_noisy_signal(method):
    _, signal = voxels(300, noise=15)
    table = gradient_table(GRADIENTS.bvals, bvecs=GRADIENTS.bvecs)
    theirs = dti.TensorModel(table, fit_method=method).fit(signal)
    evals, _ = tensor.decompose(tensor.fit(signal, GRADIENTS, method == "WLS").tensors)
    np.testing.assert_allclose(evals, theirs.evals, rtol=1e-6)


def test_a_nan_sample_is_left_out_of_its_voxel_alone():
    _, signal = voxels(2, noise=15)
    spoiled, rest = signal.copy(), np.arange(22) != 7
    spoiled[0, 7] = np.nan
    found = tensor.fit(spoiled, GRADIENTS).tensors
    np.testing.assert_allclose(found[0], tensor.fit(signal[:, rest], GRADIENTS[rest]).tensors[0])
    np.testing.assert_allclose(found[1], tensor.fit(signal, GRADIENTS).tensors[1], rtol=1e-12)


def test_voxels_that_determine_nothing_give_zeros():
    _, signal = voxels(3)
    signal[0], signal[1, 5:], signal[2, 3] = 0, np.nan, -4
    fitted = tensor.fit(signal, GRADIENTS)
    assert not fitted.tensors[:2].any()
    assert np.isfinite(fitted.tensors[2]).all() and fitted.s0[2] > 0


def test_the_fit_does_not_depend_on_the_threads():
    _, signal = voxels(20_000, noise=15)
    with threads.limited(1):
        alone = tensor.fit(signal, GRADIENTS).tensors
    with threads.limited(3):
        np.testing.assert_array_equal(tensor.fit(signal, GRADIENTS).tensors, alone)


def test_the_eigensystem_matches_numpy_even_where_eigenvalues_meet():
    matrices, _ = voxels(500)
    matrices[:3] = [np.eye(3) * 1e-3, np.diag([1e-3, 2e-3, 1e-3]), np.zeros((3, 3))]
    matrices[3] = 1e-3 * (np.eye(3) + 1e-9)
    evals, evecs = tensor.decompose(tensor.as_elements(matrices))
    np.testing.assert_allclose(evals, np.linalg.eigvalsh(matrices)[:, ::-1], rtol=1e-10)
    np.testing.assert_allclose(matrices @ evecs, evecs * evals[:, None], atol=1e-14)
    np.testing.assert_allclose(np.abs(np.linalg.det(evecs)), 1, rtol=1e-10)
