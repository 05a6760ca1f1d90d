import numpy as np
import pytest

from bidsapp.core.image import Grid, Image
from bidsapp.methods.tbss import maps, projection
from bidsapp.methods.tbss.skeleton import find_ridges

SHAPE = (48, 48, 48)
POINTS = np.moveaxis(np.indices(SHAPE), 0, -1) - 24.0
CORE = np.abs(POINTS).max(axis=-1) <= 8
NORMALS = [(1, 0, 0), (0, 0, 1), (1, 1, 0), (1, 1, 1), (1, 0.4, -0.2)]


def depth(normal):
    return POINTS @ normal / np.linalg.norm(normal)


def sheet(normal, at, peak):
    return peak * np.exp(-0.5 * ((depth(normal) - at) / 1.8) ** 2)


def searched(mean_fa, fa, tubular=False):
    """The skeleton, and for its voxels the flat index of where the search landed."""
    ridges = find_ridges(mean_fa)
    mask = ridges.mask & (mean_fa > 0.2)
    plan = projection.plan_search(
        mask,
        projection.distance_map(mask),
        perpendiculars=ridges.perpendiculars(mask),
        mean_fa=mean_fa,
        tubular=np.full(mask.sum(), tubular),
    )
    places, mm = plan.project(fa.ravel()[plan.voxels].astype(np.float32))
    return mask, plan.voxels[places], mm


@pytest.mark.parametrize("normal", NORMALS)
def test_a_sheet_is_thinned_to_its_middle(normal):
    fa = sheet(normal, 0, 0.6)
    found = find_ridges(fa).mask & (fa > 0.2) & CORE
    assert np.abs(depth(normal)[found]).max() <= 0.9
    columns = found.sum(axis=int(np.argmax(np.abs(normal))))[21:28, 21:28]
    assert columns.min() >= 1 and maps.solid_share(found) == 0


@pytest.mark.parametrize("shift", [-3, -1.5, 0, 2, 3])
@pytest.mark.parametrize("normal", NORMALS)
def test_a_shifted_tract_gives_its_own_peak_and_never_its_brighter_neighbours(normal, shift):
    neighbour = sheet(normal, 11, 0.9)
    fa = np.maximum(sheet(normal, shift, 0.5), neighbour)
    mask, landed, mm = searched(np.maximum(sheet(normal, 0, 0.5), neighbour), fa)
    own = (CORE & (np.abs(depth(normal)) < 2))[mask]
    values = fa.ravel()[landed[own]]
    assert own.sum() > 200 and values.max() <= 0.5
    # A diagonal search steps by up to 1.7 mm, so it can pass the peak by half of that.
    assert values.min() >= 0.85 * 0.5 and values.mean() == pytest.approx(0.5, rel=0.06)
    assert mm[own].mean() == pytest.approx(abs(shift), abs=0.7)


def test_md_is_read_on_the_ridge_of_fa_and_not_at_its_own_peak():
    normal = (1, 0, 0)
    md = 7e-4 + sheet(normal, -2, 5e-4)
    mask, landed, _ = searched(sheet(normal, 0, 0.5), sheet(normal, 2, 0.5))
    np.testing.assert_allclose(md.ravel()[landed[CORE[mask]]], md[26, 24, 24])


@pytest.mark.parametrize("shift", [(2, 0), (0, 3), (-2, 2)])
def test_a_tube_is_found_whichever_way_it_moved(shift):
    def tube(x, z):
        return 0.5 * np.exp(-((POINTS[..., 0] - x) ** 2 + (POINTS[..., 2] - z) ** 2) / 3)

    fa = tube(*shift)
    mask, landed, _ = searched(tube(0, 0), fa, tubular=True)
    axis = (CORE & (tube(0, 0) == 0.5))[mask]
    assert axis.sum() == 17
    np.testing.assert_allclose(fa.ravel()[landed[axis]], 0.5)


def test_a_voxel_that_the_scan_lacks_stays_absent():
    fa = sheet((1, 0, 0), 0, 0.5)
    mask, _, mm = searched(fa, np.where(POINTS[..., 2] < 0, np.nan, fa))
    np.testing.assert_array_equal(np.isnan(mm), POINTS[mask][:, 2] < 0)


def test_erosion_clears_the_rim_and_the_end_slices():
    fa = np.ones((7, 7, 7), np.float32)
    fa[:2] = np.nan
    kept = ~np.isnan(maps.eroded(Image(fa, np.eye(4))).data)
    assert kept.sum() == 3 * 5 * 5 and kept[3:6, 1:6, 1:6].all()


def test_peak_width_of_a_normal_histogram():
    md = np.random.default_rng(0).normal(7e-4, 1e-4, 200_000)
    assert maps.peak_width(md) == pytest.approx(2 * 1.6449e-4, rel=0.01)


def test_clusters_go_back_to_the_voxels_that_gave_their_values():
    grid = Grid((5, 5, 5), np.diag([-2.0, 2, 2, 1]))
    landings = np.array([[-2, 4, 6], [-8, 0, 0], [np.nan] * 3, [-2.4, 4, 6]])
    back = maps.projected_back(np.array([3, 0, 1, 2]), landings, grid).data
    assert back[1, 2, 3] == 2 and np.count_nonzero(back) == 1
