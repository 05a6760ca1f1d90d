"""Real heads, scanned in other ways or stored wrongly, with the default settings."""

import runpy

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import bidsapp
from bidsapp.core.scan_id import ScanId
from bidsapp.core.tensor_maps import FA, MD
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.workflows.engine.steps import Steps
from bidsapp.workflows.participant import normalisation
from tests.support import fit_only, load, query, shared, told


@pytest.fixture(scope="module")
def made():
    return runpy.run_path(str(shared("../cases/make.py")))


def fitted(made, folder, scan, **settings):
    made["write"](folder / "bids", "01", **scan)
    return fit_only(folder / "bids", folder / "out", **{"corrections": None} | settings)


def lattice(made):
    """Half of a Cartesian grid in q-space."""
    points = np.array([p for p in np.ndindex(7, 7, 7) if p > (3, 3, 3)]) - 3
    points = points[(points**2).sum(axis=1) <= 9]
    lengths = np.linalg.norm(points, axis=1)
    bvecs = np.vstack([np.zeros(3), points / lengths[:, None]])
    return made["phantom"]([0, *(160 * lengths**2)], bvecs)


@pytest.mark.parametrize("name", ["plain", "gradedb", "lowb", "shortbvecs", "drift", "lattice"])
def test_any_scheme_gives_the_true_md_of_a_still_head(made, tmp_path, name):
    scan = lattice(made) if name == "lattice" else made[name]()
    files, values = fitted(made, tmp_path, scan)
    tissue = ndimage.binary_erosion(load(files.mask), iterations=2) & (scan["md"] < 1.2e-3)
    ratio = np.median(load(files.native(MD))[tissue] / scan["md"][tissue])
    assert ratio == pytest.approx(1, rel=0.01)
    assert values["mean_fd"] < 0.4 and values["bad_slices_percent"] < 0.1


def shaded(scan):
    """Four times as bright at the back of the head as at the front."""
    ramp = np.geomspace(2, 0.5, scan["data"].shape[1])
    return scan | {"data": scan["data"] * ramp[:, None, None]}


@pytest.mark.parametrize("label", ["03", "07"])
def test_the_mask_holds_the_deep_brain_under_any_coil_stripped_or_not(made, tmp_path, label):
    scan = made["real"](label)
    plain = load(fitted(made, tmp_path / "plain", scan, corrections="none")[0].mask) > 0
    voxel_mm = nib.affines.voxel_sizes(scan["affine"])
    deep = ndimage.distance_transform_edt(plain, voxel_mm) > 10
    changed = [shaded(scan), scan | {"data": scan["data"] * plain[..., None]}]
    changed += [made["stripped"](), made["coilbias"]()] if label == "07" else []
    for number, other in enumerate(changed):
        mask = load(fitted(made, tmp_path / str(number), other, corrections="none")[0].mask) > 0
        assert (deep & ~mask).sum() * voxel_mm.prod() < 5000, number
        assert mask.sum() < 1.1 * plain.sum(), number


def test_a_mask_that_lacks_deep_brain_is_flagged(made, tmp_path):
    files, _ = fitted(made, tmp_path, made["real"]("07"), corrections="none")
    mask = nib.load(files.mask)
    inside = mask.get_fdata() > 0
    hole = ndimage.distance_transform_edt(inside, mask.header.get_zooms()) > 32
    nib.save(nib.Nifti1Image((inside & ~hole).astype(np.uint8), mask.affine), files.mask)
    flags = qc.flagged(normalisation.register(Steps(tmp_path / "out"), files))
    assert any(flag.startswith("Deep brain lost") for flag in flags)


@pytest.mark.parametrize("degrees", [(0, 0, 180), (0, 90, 0), (180, 0, 0)])
def test_a_head_that_its_header_lays_wrongly_is_recovered_and_doubted(
    made, real, tmp_path, logged, degrees
):
    scan, turn = made["real"]("07"), np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    made["write"](tmp_path / "bids", "07", **scan | {"affine": turn @ scan["affine"]})
    bidsapp.run(tmp_path / "bids", tmp_path / "out", "participant", analyses=["vba"])
    ours, right = (
        load(ScanFiles(root, ScanId("07")).standard(FA)) for root in (tmp_path / "out", real[0])
    )
    both = (ours > 0) & (right > 0)
    assert np.corrcoef(ours[both], right[both])[0, 1] > 0.9
    assert "left and right are in doubt" in told(logged, "head-reoriented")
    flagged = query(tmp_path / "out", "select name from qc where flagged")
    assert {"name": "head_rotation_deg"} in flagged


@pytest.mark.long
def test_twenty_people_keep_nine_in_ten_bundles_with_no_tracker_mixed(voxtract, tmp_path):
    bids, out, head = tmp_path / "bids", tmp_path / "out", "scans/sub-02/dwi/sub-02_dwi.nii.gz"
    voxtract("simulate", bids, "--from", shared(head))
    voxtract(bids, out, "participant", "--analyses", "bundles")
    voxtract(bids, out, "group", "--analyses", "bundles", "--permutations", 100)
    rows = query(
        out,
        "select count(distinct tracker) as trackers, count(value) as kept, count(*) as sought "
        "from bundle_values where level = 'group' and metric = 'fa' group by bundle",
    )
    assert {row["trackers"] for row in rows} == {1}
    assert sum(row["kept"] for row in rows) >= 0.9 * sum(row["sought"] for row in rows) == 288
