from itertools import permutations, product

import numpy as np
import pytest
from dipy.tracking import streamline as dipy_streamline
from dipy.tracking.utils import density_map
from nibabel import orientations
from scipy.spatial.transform import Rotation

from bidsapp.core.image import Grid, Image
from bidsapp.methods.tracts.index import FibreIndex
from bidsapp.methods.tracts.streamlines import Streamlines
from bidsapp.methods.tracts.tracking import DirectionField, Limits
from bidsapp.system import threads

RADIUS = 25.0
SLANT = np.array([2.0, 3.0, 6.0]) / 7
BOTH = pytest.mark.parametrize("tracker", ["fact", "interpolated"])


def grid_of(voxel_mm=(2, 2, 2), turn_deg=(0, 0, 0)):
    shape = np.ceil(90 / np.array(voxel_mm)).astype(int)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", turn_deg, degrees=True).as_matrix() * voxel_mm
    affine[:3, 3] = -affine[:3, :3] @ (shape // 2)
    return Grid(tuple(shape), affine)


def phantom(grid, directions, inside):
    """An eigenvector's sign means nothing, so each gets one at random."""
    signs = np.random.default_rng(0).choice([-1, 1], (*grid.shape, 1))
    v1 = signs * directions / (np.linalg.norm(directions, axis=-1, keepdims=True) + 1e-12)
    return Image(v1, grid.affine), Image(np.where(inside, 0.7, 0.1), grid.affine)


def rod(grid, along):
    points = grid.centres()
    near = np.linalg.norm(np.cross(points, along), axis=-1) < 9
    return phantom(grid, along, near & (np.abs(points @ along) < 30))


def arch(grid):
    x, y, z = np.moveaxis(grid.centres(), -1, 0)
    near = np.hypot(np.hypot(x, y) - RADIUS, z) < 8
    return phantom(grid, np.stack([-y, x, 0 * z], axis=-1), near & (y > 0))


GRIDS = pytest.mark.parametrize(
    "grid", [grid_of(), grid_of((1.5, 1.5, 4), (20, -35, 50))], ids=["plain", "oblique"]
)


@BOTH
@GRIDS
@pytest.mark.parametrize("along", [np.array([0, 1.0, 0]), SLANT], ids=["straight", "slanted"])
def test_a_rod_is_followed_to_both_ends(grid, along, tracker):
    [line] = DirectionField.of(*rod(grid, along), Limits()).track(np.zeros((1, 3)), tracker).each()
    assert np.linalg.norm(np.cross(line, along), axis=1).max() < 1e-3
    assert sorted(line[[0, -1]] @ along) == pytest.approx([-30, 30], abs=2.5)


@BOTH
@GRIDS
def test_an_arch_is_followed_at_its_radius(grid, tracker):
    lines = DirectionField.of(*arch(grid), Limits()).track(np.array([[0, RADIUS, 0]]), tracker)
    x, y, z = lines.points.T
    assert np.abs(np.hypot(x, y) - RADIUS).max() < (0.3 if tracker == "interpolated" else 0.8)
    assert np.abs(z).max() < 1e-3 and lines.lengths_mm == pytest.approx(np.pi * RADIUS, rel=0.05)


@BOTH
def test_all_48_storage_orders_give_the_same_streamlines(tracker):
    images, seeds = arch(grid_of((3, 3, 5), (20, -35, 10))), np.array([[0, RADIUS, 0], [18, 18, 2]])
    expected = DirectionField.of(*images, Limits()).track(seeds, tracker)
    assert len(expected) == 2
    for axes, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        order = np.column_stack([axes, signs])
        affine = images[0].affine @ orientations.inv_ornt_aff(order, images[0].grid.shape)
        stored = [Image(orientations.apply_orientation(i.data, order), affine) for i in images]
        found = DirectionField.of(*stored, Limits()).track(seeds, tracker)
        np.testing.assert_allclose(found.points, expected.points, atol=1e-3)


@BOTH
@pytest.mark.parametrize(("limit", "passes"), [(45, False), (55, True)])
def test_a_bend_of_50_degrees_is_passed_only_under_a_wider_limit(limit, passes, tracker):
    grid, bent = grid_of((1, 3, 2)), [np.sin(np.radians(50)), np.cos(np.radians(50)), 0]
    directions = np.where(grid.centres()[..., 1:2] > 1, bent, [0, 1, 0])
    field = DirectionField.of(
        *phantom(grid, directions, np.ones(grid.shape)), Limits(max_angle_deg=limit)
    )
    assert (field.track(np.array([[0, -9, 0]]), tracker).points[:, 1].max() > 9) == passes


@pytest.mark.parametrize("limits", [Limits(min_fa=0.75), Limits(min_length_mm=65)])
def test_low_fa_and_short_fibres_give_nothing(limits):
    field = DirectionField.of(*rod(grid_of(), SLANT), limits)
    assert len(field.track(np.array([[0, 0, 0], [500, 0, 0]]))) == 0


def test_every_passable_voxel_is_seeded_whatever_the_threads():
    v1, fa = arch(grid_of((2, 2, 3)))
    field = DirectionField.of(v1, fa, Limits(min_length_mm=0))
    np.testing.assert_allclose(field.seeds(), fa.grid.points(fa.data > 0.2), atol=1e-4)
    with threads.limited(1):
        alone = field.track(field.seeds(1.0))
    with threads.limited(3):
        np.testing.assert_array_equal(field.track(field.seeds(1.0)).points, alone.points)
    assert len(alone) == 12 * (fa.data > 0.2).sum()


@pytest.fixture
def wiggles():
    rng = np.random.default_rng(1)
    each = [np.cumsum(rng.normal(0, 1.5, (count, 3)), axis=0) for count in (2, 9, 30, 14)]
    return Streamlines.of(np.vstack(each), [len(line) for line in each])


def test_lengths_and_nodes_match_dipy(wiggles):
    np.testing.assert_allclose(wiggles.lengths_mm, dipy_streamline.length(wiggles.each()), 1e-5)
    theirs = dipy_streamline.set_number_of_points(wiggles.each(), 25)
    np.testing.assert_allclose(wiggles.nodes(25), theirs, atol=1e-4)


def test_smoothing_keeps_the_ends_and_shortens_the_way(wiggles):
    smooth = wiggles.smoothed()
    np.testing.assert_allclose(smooth.nodes(2), wiggles.nodes(2), atol=1e-4)
    assert (smooth.lengths_mm[1:] < 0.8 * wiggles.lengths_mm[1:]).all()


def test_the_index_matches_dipys_density_of_the_steps_middles(wiggles):
    grid = grid_of((2, 3, 4), (10, 20, 30))
    middles = [(line[1:] + line[:-1]) / 2 for line in wiggles.each()]
    each = np.array([density_map([line], grid.affine, grid.shape) for line in middles])
    index = FibreIndex.of(wiggles, grid)
    np.testing.assert_array_equal(index.density().data, each.sum(axis=0))
    for voxel in np.flatnonzero(each.any(axis=0)):
        np.testing.assert_array_equal(
            index.through(np.array([voxel])), each.reshape(4, -1)[:, voxel]
        )
