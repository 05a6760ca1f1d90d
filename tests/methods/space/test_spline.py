import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bidsapp.core.image import Image
from bidsapp.methods.space.spline import Spline
from tests.support import LAS

RNG = np.random.default_rng(0)
IMAGE = Image(RNG.uniform(100, 200, (24, 25, 26)).astype(np.float32), LAS)
VOXELS = RNG.uniform(7, 16, (300, 3))
POINTS = apply_affine(LAS, VOXELS).astype(np.float32)


def test_values_match_scipy():
    expected = ndimage.map_coordinates(IMAGE.data, VOXELS.T, order=3)
    np.testing.assert_allclose(Spline.through(IMAGE).at(POINTS, np.eye(4)), expected, rtol=1e-4)


def test_slopes_match_scipys_finite_differences():
    def at(points):
        voxels = apply_affine(np.linalg.inv(LAS), points)
        return ndimage.map_coordinates(IMAGE.data.astype(float), voxels.T, order=3)

    expected = np.array([(at(POINTS + d) - at(POINTS - d)) / 2e-3 for d in 1e-3 * np.eye(3)])
    slopes = Spline.through(IMAGE).with_slopes(POINTS, np.eye(4))[1:]
    np.testing.assert_allclose(slopes, expected, atol=1e-3 * np.abs(expected).max())
