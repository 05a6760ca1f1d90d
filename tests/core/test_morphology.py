import numpy as np
import pytest
from scipy import ndimage

from bidsapp.core.morphology import dilate, erode, without_holes


@pytest.mark.parametrize("voxel_mm", [(2, 2, 2), (1.7, 1.7, 5.2), (3, 1, 2.5)])
@pytest.mark.parametrize("radius_mm", [0.5, 6, 40])
def test_growing_and_shrinking_match_scipys_distances(voxel_mm, radius_mm):
    mask = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(20, 25, 12)), 2) > 0.05
    near = ndimage.distance_transform_edt(~mask, voxel_mm) <= radius_mm
    np.testing.assert_array_equal(dilate(mask, radius_mm, np.array(voxel_mm)), near)
    np.testing.assert_array_equal(erode(~mask, radius_mm, np.array(voxel_mm)), ~near)


def test_holes_are_filled_as_scipy_fills_them():
    mask = np.random.default_rng(0).random((14, 15, 16)) < 0.65
    assert (without_holes(mask) == ndimage.binary_fill_holes(mask)).all()
    for axis in range(3):
        slices = [ndimage.binary_fill_holes(own) for own in np.moveaxis(mask, axis, 0)]
        assert (without_holes(mask, axis) == np.stack(slices, axis)).all()
