import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.transform import Rotation

from bidsapp.core.image import Grid, Image
from bidsapp.methods.dwi.tensor import as_elements, compose
from bidsapp.methods.optic import levelset, logtensors
from bidsapp.methods.optic.segmentation import largest


def test_upsampling_takes_the_log_euclidean_mean():
    turns = Rotation.random(2, random_state=0).as_matrix()
    pair = [turn @ np.diag([1.7e-3, 0.5e-3, 0.2e-3]) @ turn.T for turn in turns]
    tensors = Image(as_elements(np.array(pair)).reshape(2, 1, 1, 6), np.diag([4.0, 4, 4, 1]))
    fine = logtensors.upsampled(tensors, Grid((5, 1, 1), np.eye(4)))
    found = compose(*logtensors.eigensystem(fine.data.reshape(5, 6)))
    expected = linalg.expm(0.75 * linalg.logm(pair[0]) + 0.25 * linalg.logm(pair[1]))
    np.testing.assert_allclose(found[1], as_elements(expected), rtol=1e-4)


def test_the_filter_removes_noise_and_keeps_an_edge_and_the_mean():
    step = np.zeros((20, 12, 12, 6))
    step[10:] = 1
    noisy = step + np.random.default_rng(0).normal(0, 0.1, step.shape)
    noisy[:, :2] = np.nan
    smooth = logtensors.perona_malik(noisy, 10)
    assert np.nanstd(smooth - step) < 0.04
    assert np.nanmean(smooth[10] - smooth[9]) == pytest.approx(1, rel=0.03)
    assert np.nanmean(smooth) == pytest.approx(np.nanmean(noisy), rel=1e-5)
    assert (np.isnan(smooth) == np.isnan(noisy)).all()


@pytest.mark.parametrize("start_radius", [3, 8])
def test_the_level_set_finds_a_noisy_tube_from_inside_or_outside(start_radius):
    x, _, z = np.indices((36, 24, 36)) - 17.5
    tube, rng = np.hypot(x, z) < 6, np.random.default_rng(0)
    values = tube[..., None] * [1.0, -1, 0.5, 0, 0, 0] + rng.normal(0, 0.5, (*tube.shape, 6))
    found = levelset.evolve(values, np.hypot(x, z) < start_radius)
    assert (found & tube).sum() / (found | tube).sum() > 0.9


def test_nothing_grows_from_nothing():
    assert not levelset.evolve(np.ones((5, 5, 5, 6)), largest(np.zeros((5, 5, 5), bool))).any()
