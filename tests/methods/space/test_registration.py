import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bidsapp.core.image import Grid, Image, transformed
from bidsapp.methods.space.registration import register
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.space.warp import Warp, volume_change
from bidsapp.system import threads
from bidsapp.workflows.common.standard_space import GRID, registration_target

POSE = np.eye(4)
POSE[:3] = np.c_[
    1.08 * Rotation.from_euler("xz", [15, 38], degrees=True).as_matrix(), [30, -20, 45]
]


def bend(points):
    return 2.5 * np.sin(points[..., [1, 2, 0]] / 22)


def truth(points):
    """From the made-up scan to standard space."""
    return transformed(POSE, points) + bend(points)


@pytest.fixture(scope="module")
def turned_and_cut():
    target = registration_target()
    centre = transformed(np.linalg.inv(POSE), np.array([0.0, -18, 15]))
    grid = Grid.spanning(centre - [100, 100, 35], centre + np.array([100, 100, 80]), 2.5)
    scan = Image(sample(target.inside(target.data > 0), truth(grid.centres())), grid.affine)
    with threads.limited(1):
        return scan, register(target, scan)


def test_a_turned_bent_and_cut_head_is_brought_back(turned_and_cut):
    scan, warp = turned_and_cut
    white = scan.grid.points(scan.data > 0.3)
    errors = np.linalg.norm(warp(truth(white)) - white, axis=1)
    assert np.median(errors) < 0.8
    assert np.percentile(errors, 95) < 2.5
    assert volume_change(warp.positions(GRID)).min() > 0


def test_the_last_slices_are_not_stretched_over_the_missing_brain(turned_and_cut):
    scan, warp = turned_and_cut
    brain_mm3 = np.isfinite(scan.data).sum() * scan.grid.voxel_mm3 * np.linalg.det(POSE)
    covered_mm3 = np.isfinite(warp.pull(scan, GRID).data).sum() * GRID.voxel_mm3
    assert covered_mm3 == pytest.approx(brain_mm3, rel=0.03)


@pytest.mark.slow
def test_the_warp_does_not_depend_on_the_threads(turned_and_cut):
    scan, warp = turned_and_cut
    white = GRID.points(registration_target().data > 0.3)
    with threads.limited(2):
        again = register(registration_target(), scan)
    np.testing.assert_array_equal(again(white), warp(white))


def test_a_warp_and_its_inverse_cancel():
    warp = Warp(POSE, Image(2 * bend(GRID.centres()), GRID.affine))
    points = np.random.default_rng(0).uniform(-60, 60, (2000, 3))
    np.testing.assert_allclose(warp.inverse(warp(points)), points, atol=0.05)


def test_volume_change_is_the_determinant_on_a_mirrored_grid():
    positions = Image(transformed(POSE, GRID.centres()), GRID.affine)
    np.testing.assert_allclose(volume_change(positions), 1.08**3, rtol=1e-3)
