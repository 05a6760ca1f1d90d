import numpy as np
import pytest
from scipy import ndimage, stats

from bidsapp.methods.optic import comparison, ffd
from bidsapp.methods.optic.agreement import agreement


def test_agreement_of_two_squares_worked_out_on_paper():
    first, second = np.zeros((2, 8, 8), bool)
    first[1:3, 1:3], second[1:3, 2:5] = True, True
    found = agreement(first, second, [3.0, 2.0])
    # The second's columns lie 0, 1 and 2 voxels of 2 mm from the first.
    assert (found.overlap_percent, found.iou_percent, found.hausdorff_mm) == (50, 25, 2)


def test_an_empty_mask_agrees_with_nothing():
    found = agreement(np.ones((3, 3), bool), np.zeros((3, 3), bool), [1, 1])
    assert found.iou_percent == 0 and np.isnan(found.hausdorff_mm)


def band(shape, shift=0.0, bend=0.0, width=4.0):
    x, y, *z = np.indices(shape)
    middle = 20 + shift + bend * np.sin(y / 9)
    inside = (np.abs(x - middle) < width) & (np.abs(y - 30) < 22)
    return inside & (np.abs(z[0] - 10) < 6) if z else inside


@pytest.mark.parametrize("shape", [(44, 60), (44, 60, 20)])
def test_registration_straightens_a_bent_band_with_no_fold_and_no_sliding(shape):
    fixed, moving = band(shape), band(shape, 4, 3.5, 5.2)
    match = ffd.register(fixed, moving)
    assert agreement(fixed, moving, [1, 1, 1]).iou_percent < 50
    again = ndimage.map_coordinates(moving * 1.0, np.nan_to_num(match.positions), order=1) > 0.5
    assert agreement(fixed, again, [1, 1, 1]).iou_percent > 93
    assert (again == match.moved).mean() > 0.999 and match.least_jacobian > 0
    assert np.abs(match.positions[1] - np.indices(shape)[1])[fixed].mean() < 1.5


def test_masks_that_are_nothing_alike_still_do_not_fold():
    speckle = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(44, 60)), 2) > 0.1
    assert ffd.register(band((44, 60)), speckle).least_jacobian > 0


def test_the_kernel_is_three_wide_with_a_sigma_of_a_half():
    spike = np.zeros((5, 5, 1))
    spike[2, 2] = 1
    line = np.array([0, np.exp(-2), 1, np.exp(-2), 0]) / (1 + 2 * np.exp(-2))
    found = comparison.smoothed(spike.ravel(), np.ones(spike.shape, bool))
    np.testing.assert_allclose(found, np.outer(line, line).ravel(), rtol=1e-5)


def test_the_four_classes_follow_scipy():
    rng = np.random.default_rng(0)
    controls, patients = rng.normal(size=(10, 400)), rng.normal(size=(13, 400))
    classes, p = comparison.four_classes(controls.astype("f4"), patients.astype("f4"))
    expected = stats.mannwhitneyu(controls, patients).pvalue
    np.testing.assert_allclose(p, expected, rtol=1e-4)
    higher = controls.mean(axis=0) > patients.mean(axis=0)
    rules = [higher & (p < 0.05), higher & (p < 0.1), p < 0.05, p < 0.1]
    assert (classes == np.select(rules, [1, 2, 3, 4])).all() and len(set(classes)) == 5
