import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bidsapp.core.image import Image
from bidsapp.methods.space.sampling import nearest, sample
from bidsapp.methods.space.smoothing import blur, smooth

OBLIQUE = np.eye(4)
OBLIQUE[:3] = np.c_[Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [-1, 2, 3], [5, -7, 2]]


def test_sampling_matches_scipy_on_an_oblique_grid():
    rng = np.random.default_rng(0)
    image = Image(rng.uniform(1, 2, (9, 8, 7)), OBLIQUE)
    voxels = rng.uniform(0, 1, (500, 3)) * [8, 7, 6]
    points = image.grid.to_world(voxels)
    for ours, order in ((sample, 1), (nearest, 0)):
        theirs = ndimage.map_coordinates(image.data, voxels.T, order=order)
        np.testing.assert_allclose(ours(image, points), theirs, rtol=1e-5)


def test_what_was_not_measured_dilutes_nothing_and_stays_missing():
    data = np.full((4, 4, 4), 0.6)
    data[2:] = np.nan
    points = np.array([[1.3, 1, 1], [1.7, 1, 1], [-0.4, 1, 1], [-0.6, 1, 1]])
    found = sample(Image(data, np.eye(4)), points)
    np.testing.assert_allclose(found, [0.6, np.nan, 0.6, np.nan], rtol=1e-6)


def test_smoothing_has_the_asked_width_in_millimetres_on_each_axis():
    data = np.zeros((61, 31, 21))
    data[30, 15, 10] = 1
    smoothed = smooth(Image(data, np.diag([1.0, 2, 3, 1])), 12.0).data
    six_mm_away = [smoothed[36, 15, 10], smoothed[30, 18, 10], smoothed[30, 15, 12]]
    np.testing.assert_allclose(six_mm_away, smoothed[30, 15, 10] / 2, rtol=0.01)


def test_smoothing_keeps_a_constant_up_to_missing_slices():
    data = np.full((12, 12, 12), 0.5)
    data[:, :, :5] = np.nan
    np.testing.assert_allclose(smooth(Image(data, np.eye(4)), 8.0).data, data, rtol=1e-5)


def test_blur_is_scipys_gaussian_filter():
    data = np.random.default_rng(0).uniform(1, 2, (9, 30, 12))
    sigma = 7 / np.sqrt(8 * np.log(2)) / np.array([1.0, 2, 5])
    theirs = ndimage.gaussian_filter(data, sigma, mode="constant")
    np.testing.assert_allclose(blur(Image(data, np.diag([1.0, 2, 5, 1])), 7), theirs, rtol=1e-5)


@pytest.mark.parametrize("channels", [2, 3, 4, 5])
def test_several_channels_are_each_sampled_as_one_alone(channels):
    rng = np.random.default_rng(0)
    data = rng.uniform(1, 2, (5, 4, 3, channels))
    data[rng.random(data.shape) < 0.03] = np.nan
    image = Image(data, OBLIQUE)
    points = image.grid.to_world(rng.uniform(-0.7, [4.7, 3.7, 2.7], (2000, 3)))
    alone = [sample(image.with_data(data[..., n]), points) for n in range(channels)]
    np.testing.assert_allclose(sample(image, points), np.transpose(alone), rtol=1e-6)
