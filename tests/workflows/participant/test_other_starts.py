"""Starting from QSIPrep's results, and from precomputed maps."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from bidsapp.core import tensor_maps
from bidsapp.core.scan_id import ScanId
from bidsapp.core.tensor_maps import FA, MD, V1
from bidsapp.errors import BadDataError, MissingInputError, UsageError
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.settings.levels import Settings
from bidsapp.workflows.analyses.analysis import requirements_of
from bidsapp.workflows.participant.precomputed_maps import narrowed
from tests.support import (
    EVALS,
    FIBRE,
    LAS,
    Ball,
    degrees_between,
    fit_only,
    load,
    query,
    value_at,
)

LEFT = (-20, 0, 0)


def as_qsiprep(root, stem="sub-01", space="ACPC", rule="voxel axes", with_b=True):
    """As QSIPrep writes: LPS, with the bvec in voxel axes. The mask is a box, stored otherwise."""
    ball = Ball.make().stored("LPS")
    path = ball.write(root, f"{stem}_space-{space}_desc-preproc")
    (root / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "qsiprep"}]}')
    if rule == "voxel axes":
        np.savetxt(str(path).replace("nii.gz", "bvec"), (ball.world_bvecs * [-1, -1, 1]).T)
    if with_b:
        np.savetxt(str(path).replace("nii.gz", "b"), np.c_[ball.world_bvecs, ball.bvals])
    box = np.zeros((31, 36, 26), np.uint8)
    box[13:22, 14:21, 10:16] = 1
    mask = path.with_name(f"{stem}_space-{space}_desc-brain_mask.nii.gz")
    nib.save(nib.Nifti1Image(box, LAS), mask)
    return path, nib.as_closest_canonical(nib.load(mask)).get_fdata()


@pytest.fixture
def raw(tmp_path):
    """Its image was never fetched."""
    path = Ball.make().write(tmp_path / "bids", Manufacturer="Siemens", EchoTime=0.08)
    path.unlink()
    path.symlink_to("nowhere")
    return tmp_path / "bids"


@pytest.mark.parametrize(
    ("rule", "with_b"), [("voxel axes", True), ("voxel axes", False), ("BIDS", True)]
)
def test_qsipreps_scan_gives_the_true_direction_within_its_mask(raw, tmp_path, rule, with_b):
    path, box = as_qsiprep(tmp_path / "q", rule=rule, with_b=with_b)
    moves = "bval\tframewise_displacement\n0\tn/a\n1000\t0.2\n1000\t0.6\n"
    path.with_name("sub-01_desc-confounds_timeseries.tsv").write_text(moves)
    files, values = fit_only(raw, tmp_path / "out", preprocessed=tmp_path / "q", corrections=None)
    assert degrees_between(value_at(files.native(V1), LEFT), FIBRE) < 0.05
    np.testing.assert_array_equal(load(files.preprocessed), load(path))
    np.testing.assert_array_equal(nib.as_closest_canonical(nib.load(files.mask)).get_fdata(), box)
    assert (values["mean_fd"], values["max_fd"]) == pytest.approx((0.4, 0.6))
    sidecar = json.loads(sidecar_of(files.preprocessed).read_text())
    assert sidecar["Scanner"] == "Siemens" and "by QSIPrep" in sidecar["Methods"]


def test_the_runs_of_an_older_qsiprep_are_joined(raw, tmp_path):
    for way in ("AP", "PA"):
        as_qsiprep(tmp_path / "q/qsiprep", f"sub-01_dir-{way}", "T1w")
    as_qsiprep(tmp_path / "q/qsiprep", space="MNI152NLin2009cAsym")
    files, values = fit_only(raw, tmp_path / "out", preprocessed=tmp_path / "q")
    assert values["volumes_used"] == 26
    np.testing.assert_allclose(value_at(files.native(tensor_maps.EVALS), LEFT), EVALS, rtol=1e-4)


def test_merged_runs_keep_their_motion_and_their_raw_voxel_size(tmp_path):
    path, _ = as_qsiprep(tmp_path / "q")
    for way, mm in (("AP", 0.2), ("PA", 0.6)):
        raw = Ball.make(affine=np.diag([-2.0, 2, 5, 1]), shape=(4, 4, 4))
        raw.write(tmp_path / "bids", f"sub-01_dir-{way}")
        table = path.with_name(f"sub-01_dir-{way}_desc-confounds_timeseries.tsv")
        table.write_text(f"bval\tframewise_displacement\n0\tn/a\n1000\t{mm}\n")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out", preprocessed=tmp_path / "q")
    assert (values["mean_fd"], values["max_fd"]) == pytest.approx((0.4, 0.6))
    assert json.loads(sidecar_of(files.preprocessed).read_text())["Protocol"].startswith(
        "2 × 2 × 5"
    )


def test_what_does_not_fit_qsiprep_is_refused(raw, tmp_path):
    def refused(kind, words, **given):
        with pytest.raises(kind, match=words):
            fit_only(raw, tmp_path / "out", preprocessed=tmp_path / "q", **given)

    path, _ = as_qsiprep(tmp_path / "q")
    refused(UsageError, "nothing is corrected", corrections="gibbs")
    np.savetxt(str(path).replace("nii.gz", "bvec"), Ball.make().bvecs[::-1])
    refused(BadDataError, "different directions")
    next(path.parent.glob("*_mask.nii.gz")).unlink()
    refused(MissingInputError, "desc-brain_mask")
    (tmp_path / "q/dataset_description.json").write_text('{"GeneratedBy": [{"Name": "other"}]}')
    refused(BadDataError, "QSIPrep did not make")


def write_maps(bids, label="01", **images):
    (bids / f"sub-{label}/dwi").mkdir(parents=True, exist_ok=True)
    (bids / "dataset_description.json").write_text('{"Name": "Maps", "BIDSVersion": "1.10.0"}')
    for suffix, image in images.items():
        nib.save(image, bids / f"sub-{label}/dwi/sub-{label}_{suffix}.nii.gz")


def small_maps():
    values = np.random.default_rng(0).uniform(0.1, 0.9, (12, 13, 14)).round(3)
    values[:2] = 0
    return values, (values > 0) * (1.2 - values) * 1e-3


@pytest.mark.parametrize(("fa_scale", "md_scale"), [(1, 1), (1000, 1e6), (10_000, 1e-6)])
def test_maps_in_any_usual_unit_and_axis_order_give_the_same(tmp_path, logged, fa_scale, md_scale):
    fa, md = small_maps()
    md[5, 5, 5] = 0
    turned = nib.Nifti1Image(md * md_scale, LAS).as_reoriented([[1, -1], [0, -1], [2, 1]])
    write_maps(tmp_path / "bids", FA=nib.Nifti1Image(fa * fa_scale, LAS), ADC=turned)
    files, _ = fit_only(tmp_path / "bids", tmp_path / "out")
    np.testing.assert_array_equal(load(files.mask), md > 0)
    np.testing.assert_allclose(load(files.native(FA)), fa * (md > 0), rtol=1e-6)
    np.testing.assert_allclose(load(files.native(MD)), md, rtol=1e-6)
    assert len({m.text for m in logged if m.code == "map-scaled"}) == 2 * (fa_scale != 1)


@pytest.mark.parametrize(
    ("fa_scale", "md_scale", "voxel_mm", "words"),
    [(255, 1, 4, "FA lies between"), (1, 4, 4, "no diffusivity"), (1, 1, 15, "more than a brain")],
)
def test_a_map_that_cannot_be_right_is_refused(tmp_path, fa_scale, md_scale, voxel_mm, words):
    (fa, md), affine = small_maps(), np.diag([voxel_mm] * 3 + [1.0])
    images = (nib.Nifti1Image(values, affine) for values in (fa * fa_scale, md * md_scale))
    write_maps(tmp_path / "bids", **dict(zip(("FA", "ADC"), images, strict=True)))
    with pytest.raises(BadDataError, match=words):
        fit_only(tmp_path / "bids", tmp_path / "out")


def test_only_what_needs_more_than_the_maps_is_left_out(logged):
    def possible(maps, **given):
        return narrowed(requirements_of(Settings.from_values(given)), maps, "sub-01")

    left = possible([FA])
    assert (list(left.analyses), left.metrics) == (["vba", "tbss", "regions"], (FA,))
    assert "bundles, md cannot be had" in logged[0].text
    with pytest.raises(MissingInputError, match="Ask for other"):
        possible([FA, MD], metrics="ear")


@pytest.mark.slow
def test_the_group_level_runs_what_an_fa_map_allows(copy, capsys):
    files = ScanFiles(copy.out, ScanId("01"))
    shutil.rmtree(copy.bids / "sub-01/dwi")
    write_maps(copy.bids, FA=nib.load(files.native(FA)))
    assert copy.run("participant", "--participant-label", "01") == 0
    assert not any(p.exists() for p in (files.preprocessed, files.native(MD), files.bundle_stats))
    page = (copy.out / "sub-01.html").read_text()
    assert "precomputed" in page and "tensor was fitted to" not in page
    flags = "--name maps --analyses regions bundles --permutations 100 --exclude 03 04 07 08"
    assert copy.run("group", *flags.split(), "--template", "standard") == 0
    assert "bundles, md cannot be had" in capsys.readouterr().err
    tested = query(
        copy.out, "select metric, max(n) as n from region_tests where name = 'maps' group by 1"
    )
    assert tested == [{"metric": "fa", "n": 4}]
