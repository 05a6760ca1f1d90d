from dataclasses import replace

import numpy as np
import pytest

from bidsapp.core.morphology import erode
from bidsapp.core.scan import PhaseEncoding
from bidsapp.methods.motion import dropout
from bidsapp.methods.motion.series import VolumeSeries
from bidsapp.methods.motion.trace import trace
from bidsapp.workflows.commands.simulate import anatomy_of_scan
from tests import planting
from tests.support import degrees_between, shared

pytestmark = pytest.mark.slow

RUNS = {
    "b1000": "scans/sub-02/dwi/sub-02_dwi.nii.gz",
    "b2500": "scans/sub-05/dwi/sub-05_dir-AP_dwi.nii.gz",
}


@pytest.fixture(scope="module", params=RUNS)
def real(request):
    """A real scan, its brain, itself corrected, and the motion that it came with."""
    scan, brain = planting.read_with_brain(shared(RUNS[request.param]))
    scan = replace(scan, phase_encoding=scan.phase_encoding or PhaseEncoding(1, None))
    return scan, brain, *planting.corrected(scan, brain)


@pytest.fixture(scope="module")
def anatomy():
    return anatomy_of_scan(shared(RUNS["b1000"]))


def test_planted_motion_and_eddy_currents_are_undone(real):
    scan, brain, steady, own = real
    planted, turns = planting.random_poses(scan, brain, seed=1)
    moved, truth = planting.moved(scan, planted, turns), planted @ own
    found, poses = planting.corrected(moved, brain)
    assert np.median(planting.errors_mm(planted, own, brain)[1:]) > 3
    assert np.median(planting.errors_mm(poses, truth, brain)[1:]) < 0.5

    inside = erode(brain.data, 8.0, brain.grid.voxel_mm)
    fa, v1 = planting.fa_and_v1(steady, inside)

    def errors(other):
        its_fa, its_v1 = planting.fa_and_v1(other, inside)
        degrees = degrees_between(its_v1[fa > 0.3], v1[fa > 0.3])
        return np.array([np.abs(its_fa - fa)[fa > 0.3].mean(), np.median(degrees)])

    best, left = errors(planting.corrected(moved, brain, truth)[0]), errors(found)
    assert (left - best < 0.05 * (errors(moved) - best)).all()
    assert left[1] < 3


@pytest.mark.parametrize("bval", [1000, 2500])
def test_a_still_scan_is_left_as_it_is(anatomy, bval):
    scan, brain = planting.still_scan(anatomy, bval)
    after, poses = planting.corrected(scan, brain)
    assert planting.errors_mm(poses, [np.eye(4)] * len(poses), brain).mean() < 0.3
    was, now = (planting.fa_and_v1(one, brain.data)[0] for one in (scan, after))
    assert now[was > 0.3].mean() == pytest.approx(was[was > 0.3].mean(), rel=0.02)


def test_planted_dropout_is_found_with_few_false_alarms(real):
    scan, brain, *_ = real
    damaged, planted = planting.with_dropout(scan, brain, seed=0)
    poses = planting.corrected(damaged, brain)[1]
    found = np.array(dropout.find(VolumeSeries.of([damaged], brain, True, True), poses).slices)
    assert planted.sum() > 10
    assert found[planted].mean() >= 0.9
    assert found[~planted].mean() < 0.01


def test_framewise_displacement_adds_shifts_and_turns_at_50_mm(real):
    scan, brain, *_ = real
    series = VolumeSeries.of([scan], brain, motion=True, eddy=False)
    poses, centre = np.tile(np.eye(4), (len(scan.volumes), 1, 1)), series.volumes[0].freedom.centre
    poses[2:, :2, :2] = [[np.cos(0.02), -np.sin(0.02)], [np.sin(0.02), np.cos(0.02)]]
    poses[2:, :3, 3] = centre - poses[2, :3, :3] @ centre + [1, -2, 0.5]
    expected = np.zeros(len(poses))
    expected[0], expected[2] = np.nan, 1 + 2 + 0.5 + 50 * 0.02
    np.testing.assert_allclose(trace(series, poses).displacements(), expected, atol=1e-4)
