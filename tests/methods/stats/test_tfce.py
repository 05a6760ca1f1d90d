import numpy as np
import pytest
from scipy import ndimage

from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.clusters import Component, local_maxima
from bidsapp.methods.stats.tfce import tfce
from bidsapp.methods.stats.tfce_maximum import max_tfce


def plain_tfce(volume, connectivity, extent_power, height_power=2):
    """Between two neighbouring heights no cluster changes, so each piece integrates exactly."""
    enhanced, below = np.zeros(volume.shape), 0.0
    structure = ndimage.generate_binary_structure(3, connectivity)
    for height in np.unique(volume[volume > 0]):
        labels, _ = ndimage.label(volume >= height, structure)
        extents = np.bincount(labels.ravel())[labels]
        piece = (height ** (height_power + 1) - below ** (height_power + 1)) / (height_power + 1)
        enhanced += (labels > 0) * extents**extent_power * piece
        below = height
    return enhanced


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kind", "connectivity", "power"),
    [(neighbourhood.volume, 1, 0.5), (neighbourhood.skeleton, 3, 1)],
)
def test_tfce_matches_a_plain_integral(kind, connectivity, power, seed):
    rng = np.random.default_rng(seed)
    mask = rng.random((11, 10, 9)) < (0.8 if connectivity == 1 else 0.3)
    heights = 8 * ndimage.gaussian_filter(rng.normal(size=mask.shape), 0.8) * mask
    heights = (heights.round(1) if seed % 2 else heights).astype(np.float32).astype(float)
    expected = plain_tfce(heights, connectivity, power)
    np.testing.assert_allclose(
        tfce(heights[mask], kind(mask)), expected[mask], rtol=1e-6, atol=1e-10
    )
    upper, lower = expected.max(), plain_tfce(-heights, connectivity, power).max()
    assert max_tfce(heights[mask].clip(0), kind(mask)) == pytest.approx(upper, rel=1e-9)
    assert max_tfce(heights[mask], kind(mask)) == pytest.approx(max(upper, lower), rel=1e-9)


@pytest.mark.parametrize("kind", [neighbourhood.volume, neighbourhood.skeleton])
def test_the_maximum_is_the_maps_where_there_are_thousands_of_basins(kind):
    rng = np.random.default_rng(0)
    touching = kind(rng.random((50, 50, 50)) < 0.7)
    heights = rng.standard_normal(len(touching), np.float32)
    largest = max(tfce(side, touching).max() for side in (heights, -heights))
    assert max_tfce(heights, touching) == pytest.approx(largest, rel=1e-9)


def test_components_match_scipy_and_keep_the_signs_apart():
    signs = np.random.default_rng(0).integers(-1, 2, (8, 8, 8))
    labels = neighbourhood.components(
        signs.ravel(), neighbourhood.volume(np.ones(signs.shape, bool))
    )
    (positive, count), (negative, _) = ndimage.label(signs > 0), ndimage.label(signs < 0)
    expected = (positive + (negative + count) * (signs < 0)).ravel()
    assert len(set(zip(labels, expected, strict=True))) == len(set(expected)) == len(set(labels))


def test_a_slice_has_eight_neighbours_and_chains_do_not_touch():
    heights = np.random.default_rng(0).normal(size=(4, 9, 1)).astype(np.float32).astype(float)
    in_plane = tfce(heights.ravel(), neighbourhood.plane(np.ones((4, 9), bool)))
    np.testing.assert_allclose(in_plane, plain_tfce(heights, 3, 1).ravel(), rtol=1e-6)
    apart = [plain_tfce(row[None], 1, 1) for row in heights]
    along = tfce(heights.ravel(), neighbourhood.chains(4, 9))
    np.testing.assert_allclose(along, np.ravel(apart), rtol=1e-6)


def test_local_maxima_come_strongest_first_and_lie_apart():
    heights = -np.array([3, 5, 4, 4.5, 3, 2, 1, 2, 4, 3])
    points = np.outer(np.arange(10), [2, 0, 0])
    found = local_maxima(Component(np.arange(10), 1), heights, neighbourhood.chains(1, 10), points)
    assert found == [1, 8]


def test_maps_that_share_a_batch_do_not_touch_each_other():
    rng = np.random.default_rng(0)
    touching = neighbourhood.skeleton(rng.random((20, 20, 20)) < 0.4)
    maps = rng.standard_normal((11, len(touching)), np.float32)
    maps[1], maps[2], maps[3, 0], maps[9] = 0, maps[2].round(), 1e6, maps[9].clip(0)
    expected = [max(tfce(side, touching).max() for side in (own, -own)) for own in maps]
    np.testing.assert_allclose(max_tfce(maps, touching), expected, rtol=1e-7)


@pytest.mark.parametrize("smoothing", [0, 0.7, 2])
def test_a_large_skeleton_needs_no_sorting(smoothing):
    rng = np.random.default_rng(1)
    mask = rng.random((60, 60, 60)) < 0.25
    noise = ndimage.gaussian_filter(rng.normal(size=(9, *mask.shape)), (0, *[smoothing] * 3))
    maps, touching = (noise[:, mask] / noise.std()).astype("f4"), neighbourhood.skeleton(mask)
    maps[1], maps[2], maps[3, 0], maps[4] = 0, maps[2].round(1), 30, maps[4].clip(0)
    maps[5], maps[6, :5000] = maps[5] ** 3, maps[6, :5000] + 3
    expected = [max(tfce(side, touching).max() for side in (own, -own)) for own in maps]
    np.testing.assert_allclose(max_tfce(maps, touching), expected, rtol=1e-7)
