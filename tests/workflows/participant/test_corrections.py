import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from bidsapp.core import tensor_maps
from bidsapp.core.tensor_maps import V1
from bidsapp.errors import BadDataError, UsageError
from bidsapp.outputs.derivatives.names import sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.settings.levels import USUAL_CORRECTIONS, Settings
from bidsapp.workflows.commands.simulate import anatomy_of_atlases
from tests import planting
from tests.support import (
    EVALS,
    Ball,
    degrees_between,
    fit_only,
    load,
    read_tsv,
    shared,
    told,
    value_at,
)


@pytest.fixture(scope="module")
def head():
    """A still scan, its brain, and a field that shifts it by up to 7 mm, in voxels."""
    scan, brain = planting.still_scan(anatomy_of_atlases(), directions=12, voxel_mm=3.5, snr=60)
    shift = 2 * planting.bump(scan.grid, [0, 35, 0], 25) - planting.bump(scan.grid, [0, -60, 0], 25)
    return scan, brain, shift


def write(bids, name, scan, shift=None, **sidecar):
    if shift is not None:
        volumes = np.stack([planting.distorted(volume, shift) for volume in scan.volumes])
        scan = replace(scan, volumes=volumes)
    out, path = Writer(), bids / "sub-01" / f"{name}.nii.gz"
    out.json(bids / "dataset_description.json", {"Name": "Heads", "BIDSVersion": "1.10.0"})
    out.scan(path, scan, scan.affine, sidecar)


@pytest.mark.parametrize("reverse", ["whole run", "short run", "fmap", "unsigned"])
@pytest.mark.slow
def test_a_planted_field_is_measured_and_undone(head, tmp_path, logged, reverse):
    scan, brain, shift = head
    keys = [{"PhaseEncodingDirection": way} for way in ("j", "j-")]
    if reverse == "unsigned":
        keys = [{"PhaseEncodingAxis": "j"}] * 2
    write(tmp_path / "bids", "dwi/sub-01_dir-PA_dwi", scan, shift, **keys[0])
    joined = reverse in ("whole run", "unsigned")
    other = scan.subset(np.arange(len(scan.volumes) - 1) if joined else scan.gradients.is_b0)
    if reverse == "fmap":
        keys[1]["IntendedFor"] = "dwi/sub-01_dir-PA_dwi.nii.gz"
    name = "fmap/sub-01_dir-AP_epi" if reverse == "fmap" else "dwi/sub-01_dir-AP_dwi"
    write(tmp_path / "bids", name, replace(other, volumes=1.3 * other.volumes), -shift, **keys[1])
    files, values = fit_only(tmp_path / "bids", tmp_path / "out", corrections="distortion")

    way = json.loads(sidecar_of(files.field).read_text())["WorldDirection"][1]
    truth_mm = 3.5 * shift[brain.data] * np.sign(scan.affine[1, 1])
    assert np.abs(way * load(files.field)[brain.data] - truth_mm).mean() < 0.3
    assert values["volumes_used"] == len(scan.volumes) + joined * len(other.volumes)
    # Planting blurs, so even the true field does not bring the image back exactly.
    was, at = planting.distorted(scan.volumes[0], shift), np.indices(shift.shape, float)
    at[1] += shift
    ideal = ndimage.map_coordinates(was, at) * (1 + np.gradient(shift, axis=1))
    before, best, left = (
        (image - scan.volumes[0])[brain.data].var()
        for image in (was, ideal, load(files.preprocessed)[..., 0])
    )
    assert left - best < 0.1 * (before - best)
    assert ("midpoint" in told(logged, "phase-sign-unknown")) == (reverse == "unsigned")


def test_a_reference_with_half_the_readout_time_gives_the_same_field(head, tmp_path):
    scan, brain, shift = head
    for name, part, way, readout in (
        ("dwi/sub-01_dwi", scan, "j", 0.08),
        ("fmap/sub-01_dir-AP_epi", scan.subset(scan.gradients.is_b0), "j-", 0.04),
    ):
        keys = {"PhaseEncodingDirection": way, "TotalReadoutTime": readout}
        write(tmp_path / "bids", name, part, shift if way == "j" else -shift / 2, **keys)
    files, _ = fit_only(tmp_path / "bids", tmp_path / "out", corrections="distortion")
    assert np.abs(np.abs(load(files.field)) - 3.5 * np.abs(shift))[brain.data].mean() < 0.3


@pytest.mark.slow
def test_motion_and_dropout_reach_the_tables_and_the_slice_is_fixed(head, tmp_path):
    scan, brain, _ = head
    poses, index = np.tile(np.eye(4), (len(scan.volumes), 1, 1)), scan.grid.shape[2] // 2
    poses[8:, 0, 3] = 2.0
    moved = planting.moved(scan, poses, poses[:, :3, :3])
    moved.volumes[5, :, :, index] *= 0.3
    write(tmp_path / "bids", "dwi/sub-01_dwi", moved, PhaseEncodingDirection="j")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out", corrections=USUAL_CORRECTIONS)
    rows = read_tsv(files.confounds)
    np.testing.assert_allclose([float(row["trans_x"]) for row in rows], poses[:, 0, 3], atol=0.25)
    assert values["max_fd"] == pytest.approx(2, rel=0.3)
    assert (values["num_bad_slices"], rows[5]["num_bad_slices"]) == (1, "1")
    inside = brain.data[:, :, index]
    fixed, true = load(files.preprocessed)[:, :, index, 5], scan.volumes[5, :, :, index]
    assert np.median(fixed[inside] / true[inside]) == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("fix", [False, True])
def test_a_flipped_run_gives_only_its_b0s_unless_it_is_fixed(tmp_path, logged, fix):
    scan, brain = planting.read_with_brain(shared("scans/sub-07/dwi/sub-07_dwi.nii.gz"))
    flipped = scan.gradients.bvecs @ scan.grid.axes * [1, -1, 1] @ scan.grid.axes.T
    wrong = replace(scan, gradients=replace(scan.gradients, bvecs=flipped))
    for run, its in ((1, wrong), (2, scan)):
        write(tmp_path / "bids", f"dwi/sub-01_run-{run}_dwi", its, PhaseEncodingDirection="j")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out", fix_gradients=fix)
    assert values["volumes_used"] == (42 if fix else 22)
    assert (values["gradient_check"] > 1) == fix
    assert "sub-01_run-1_dwi" in told(logged, "gradients-fixed" if fix else "gradient-check")
    fa, v1 = planting.fa_and_v1(scan, brain.data)
    found = load(files.native(V1))[brain.data]
    assert np.nanmedian(degrees_between(found[fa > 0.4], v1[fa > 0.4])) < 1e-3


@pytest.mark.parametrize(
    ("correction", "directions", "sidecar", "reason"),
    [
        ("denoise", 6, {}, "too few volumes"),
        ("denoise", 20, {"ReconMatrixPE": 256, "AcquisitionMatrixPE": 128}, "interpolated"),
        ("denoise", 20, {}, "no noise"),
        ("gibbs", 20, {"Interpolation2D": 1}, "interpolated"),
        ("gibbs", 20, {"PartialFourier": 0.75}, "partial Fourier"),
        ("gibbs", 20, {"PartialFourier": "7/8"}, "partial Fourier"),
        ("eddy", 20, {}, "phase-encoding axis"),
        ("distortion", 20, {"PhaseEncodingDirection": "j"}, "opposite phase encoding"),
    ],
)
def test_a_correction_that_does_not_apply_is_skipped_with_its_reason(
    tmp_path, logged, correction, directions, sidecar, reason
):
    ball = Ball.make(bvals=[0] + [1000] * directions)
    ball.write(tmp_path / "bids", **sidecar)
    files, _ = fit_only(tmp_path / "bids", tmp_path / "out", corrections=correction)
    assert reason in told(logged, f"{correction}-skipped")
    assert json.loads(sidecar_of(files.preprocessed).read_text())["Corrections"] == []
    np.testing.assert_allclose(load(files.preprocessed), ball.data, rtol=1e-6)


def test_none_cannot_go_with_a_correction():
    with pytest.raises(UsageError, match="both none and a correction"):
        Settings.from_values({"corrections": ["none", "motion"]})


def test_the_robust_fit_is_not_pulled_by_outlying_samples(tmp_path):
    ball = Ball.make(bvals=[0] + [1000] * 30)
    ball.data += np.random.default_rng(0).normal(0, 2, ball.data.shape)
    ball.data[20, 17, 12, [3, 11]] *= 0.3
    ball.write(tmp_path / "bids")
    errors = {}
    for fit in ("wls", "robust"):
        files, _ = fit_only(tmp_path / "bids", tmp_path / fit, fit=fit)
        errors[fit] = np.abs(
            value_at(files.native(tensor_maps.EVALS), (-20, -2, -2)) / EVALS - 1
        ).max()
    assert errors["robust"] < 0.03 < 0.1 < errors["wls"]


def test_a_blank_volume_is_left_out_and_passes_for_no_motion(head, tmp_path, logged):
    scan = replace(head[0], volumes=head[0].volumes.copy())
    scan.volumes[7] = 0
    write(tmp_path / "bids", "dwi/sub-01_dwi", scan)
    _, values = fit_only(tmp_path / "bids", tmp_path / "out", corrections=["denoise", "motion"])
    assert "volume 7 " in told(logged, "blank-volume")
    assert values["volumes_used"] == values["volumes_in"] - 1
    assert values["max_fd"] < 1 and 40 < values["snr"] < 120


@pytest.mark.slow
def test_a_reference_that_is_not_opposite_or_timed_in_milliseconds_is_named(head, tmp_path, logged):
    scan, _, shift = head
    bids, keys = tmp_path / "bids", {"TotalReadoutTime": 0.05}
    reference = "fmap/sub-01_dir-AP_epi", scan.subset(scan.gradients.is_b0), shift
    write(bids, "dwi/sub-01_dwi", scan, shift, PhaseEncodingDirection="j", **keys)
    write(bids, *reference, PhaseEncodingDirection="j-", **keys)
    fit_only(bids, tmp_path / "out", corrections="distortion")
    assert "really opposite" in told(logged, "no-distortion-found")
    write(bids, *reference, PhaseEncodingDirection="j-", TotalReadoutTime=50)
    with pytest.raises(BadDataError, match="Give both in seconds"):
        fit_only(bids, tmp_path / "out", corrections="distortion")


def test_a_copied_run_and_an_invalid_direction_are_named(tmp_path, logged):
    for run in (1, 2):
        Ball.make().write(tmp_path / "bids", f"sub-01_run-{run}", PhaseEncodingDirection="AP")
    fit_only(tmp_path / "bids", tmp_path / "out")
    assert "sub-01_run-2_dwi.nii.gz holds the same" in told(logged, "run-repeated")
    assert "'AP'" in told(logged, "phase-direction-invalid")
