import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import dti
from scipy.spatial.transform import Rotation

from bidsapp.core import tensor_maps
from bidsapp.core.tensor_maps import FA, MD, TENSOR, V1
from bidsapp.errors import BadDataError
from bidsapp.workflows.participant.models.source import offered_metrics
from tests.support import (
    EVALS,
    FIBRE,
    LAS,
    Ball,
    degrees_between,
    fit_only,
    load,
    read_tsv,
    shared,
    value_at,
)

LEFT, RIGHT = (-20, 0, 0), (20, 0, 0)
TILT = np.eye(4)
TILT[:3, :3] = Rotation.from_rotvec([0.2, 0.3, -0.25]).as_matrix()


@pytest.mark.parametrize("affine", [LAS, TILT @ LAS], ids=["straight", "oblique"])
@pytest.mark.parametrize("codes", ["LAS", "RAS", "PSL", "ASL"])
def test_any_storage_gives_the_same_fibre_direction_and_left_stays_left(tmp_path, codes, affine):
    ball = Ball.make(affine=affine).stored(codes)
    ball.write(tmp_path / "bids")
    files, _ = fit_only(tmp_path / "bids", tmp_path / "out")
    assert degrees_between(value_at(files.native(V1), LEFT), FIBRE) < 0.05
    np.testing.assert_allclose(value_at(files.native(tensor_maps.EVALS), LEFT), EVALS, rtol=1e-4)
    assert value_at(files.native(FA), RIGHT) < 1e-4
    expected = (EVALS[1] * np.eye(3) + (EVALS[0] - EVALS[1]) * np.outer(FIBRE, FIBRE))[
        np.triu_indices(3)
    ]
    np.testing.assert_allclose(value_at(files.native(TENSOR), LEFT), expected, rtol=1e-4)

    for path in (files.native(FA), files.mask, files.preprocessed):
        np.testing.assert_allclose(nib.load(path).affine, ball.affine, atol=1e-4)
    np.testing.assert_allclose(load(files.preprocessed), ball.data, rtol=1e-6)
    np.testing.assert_allclose(
        np.loadtxt(files.named("desc-preproc_dwi.bvec")), ball.bvecs, atol=1e-6
    )


def test_shells_above_the_limit_are_cut_from_data_and_table_together(tmp_path):
    ball = Ball.make(bvals=[3000, 1000] * 8 + [0])
    ball.data[..., ball.bvals == 3000] *= 3
    ball.write(tmp_path / "bids")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out")
    assert (values["volumes_used"], values["max_b"]) == (9, 1000)
    np.testing.assert_allclose(value_at(files.native(tensor_maps.EVALS), LEFT), EVALS, rtol=1e-4)


def test_runs_with_another_gain_and_field_of_view_are_joined(tmp_path):
    Ball.make().write(tmp_path / "bids", "sub-01_run-1")
    second = Ball.make(affine=LAS + np.outer([0, 3, 0, 0], [0, 0, 0, 1])).stored("RAS")
    replace(second, data=2.5 * second.data).write(tmp_path / "bids", "sub-01_run-2")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out")
    assert values["volumes_used"] == 26
    assert float(read_tsv(files.confounds)[-1]["gain"]) == pytest.approx(0.4, rel=1e-3)
    np.testing.assert_allclose(value_at(files.native(tensor_maps.EVALS), LEFT), EVALS, rtol=1e-3)


def test_without_unwarping_the_fuller_of_two_phase_directions_is_used(tmp_path, logged):
    Ball.make(bvals=[0, 0]).write(tmp_path / "bids", "sub-01_dir-AP", PhaseEncodingDirection="j-")
    Ball.make().write(tmp_path / "bids", "sub-01_dir-PA", PhaseEncodingDirection="j")
    _, values = fit_only(tmp_path / "bids", tmp_path / "out")
    assert (values["volumes_in"], values["volumes_used"]) == (15, 13)
    assert any("sub-01_dir-AP_dwi" in m.text for m in logged if m.code == "one-phase-direction")


def test_bad_voxels_are_isolated_and_counted(tmp_path):
    ball = Ball.make()
    ball.data[20, 17, 12, 3] = np.nan
    ball.data[19, 17, 12, 4] = -50
    ball.data[18, 17, 12, 1:] = 2000
    ball.write(tmp_path / "bids")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out")
    fa = load(files.native(FA))
    assert fa.min() >= 0 and fa.max() <= 1
    assert fa[21, 17, 12] == pytest.approx(dti.fractional_anisotropy(EVALS), rel=1e-4)
    assert values["non_finite_values"] == 1
    assert values["implausible_percent"] >= 200 / load(files.mask).sum()


@pytest.mark.parametrize("bvals", [[1000] * 12, [0] + [1000] * 5])
def test_a_scan_that_cannot_give_a_tensor_is_refused_with_its_counts(tmp_path, bvals):
    Ball.make(bvals=bvals).write(tmp_path / "bids")
    with pytest.raises(BadDataError, match=f"these {len(bvals)} volumes"):
        fit_only(tmp_path / "bids", tmp_path / "out")


@pytest.fixture
def real(tmp_path):
    Ball.make().write(tmp_path / "bids")
    for ending in ("nii.gz", "bval", "bvec"):
        shutil.copyfile(
            shared(f"dtifit/dwi.{ending}"), tmp_path / f"bids/sub-01/dwi/sub-01_dwi.{ending}"
        )
    return tmp_path / "bids"


def test_ols_matches_fsl_on_a_real_scan(real, tmp_path):
    files, _ = fit_only(real, tmp_path / "out", fit="ols")
    fsl = {
        name: load(shared(f"dtifit/dti_{name}.nii.gz")) for name in ("FA", "MD", "MO", "L3", "V1")
    }
    signal, theirs = load(shared("dtifit/dwi.nii.gz")), load(shared("dtifit/mask.nii.gz")) > 0
    sound = theirs & (signal >= 0.01 * signal[..., :1]).all(axis=-1) & (fsl["L3"] > 0)
    compared = sound & (load(files.mask) > 0)
    assert compared.sum() > 0.9 * sound.sum()
    np.testing.assert_allclose(load(files.native(FA))[compared], fsl["FA"][compared], atol=1e-4)
    np.testing.assert_allclose(load(files.native(MD))[compared], fsl["MD"][compared], rtol=1e-4)
    np.testing.assert_allclose(
        load(files.native(offered_metrics()["mo"]))[compared], fsl["MO"][compared], atol=1e-3
    )
    linear = nib.load(shared("dtifit/dwi.nii.gz")).affine[:3, :3]
    in_world = fsl["V1"][compared] @ (linear / np.linalg.norm(linear, axis=0)).T
    assert degrees_between(load(files.native(V1))[compared], in_world).max() < 1


def test_wls_matches_dipy_on_a_real_scan(real, tmp_path):
    files, _ = fit_only(real, tmp_path / "out")
    signal = load(shared("dtifit/dwi.nii.gz"))
    compared = (load(files.mask) > 0) & (signal > 0).all(axis=-1)
    table = gradient_table(
        np.loadtxt(shared("dtifit/dwi.bval")), bvecs=np.loadtxt(shared("dtifit/dwi.bvec")).T
    )
    dipy_floor = 1e-9  # DIPY raises eigenvalues to about this, and we to 0
    theirs = dti.TensorModel(table, fit_method="WLS").fit(signal[compared])
    np.testing.assert_allclose(load(files.native(FA))[compared], theirs.fa, atol=1e-4)
    np.testing.assert_allclose(
        load(files.native(MD))[compared], theirs.md, rtol=1e-4, atol=dipy_floor
    )


@pytest.mark.parametrize(
    ("bvals", "used"),
    [([1000] * 5 + [0] + [1000] * 7, 13), ([0] * 8 + [1000] * 12, 20), ([0] + [2000, 3000] * 8, 9)],
    ids=["b0 not first", "eight b0s", "no low shell"],
)
def test_any_order_of_volumes_gives_the_same_tensor(tmp_path, bvals, used):
    Ball.make(bvals=bvals).write(tmp_path / "bids")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out")
    assert (values["volumes_used"], values["max_b"]) == (used, min(set(bvals) - {0}))
    np.testing.assert_allclose(value_at(files.native(tensor_maps.EVALS), LEFT), EVALS, rtol=1e-4)


def test_an_awkward_file_in_an_awkward_place_gives_clean_outputs(tmp_path):
    """Unzipped, scaled int16 with 5 mm slices, the top ones empty, and a qform that disagrees."""
    folder = tmp_path.joinpath('l\'étude "1" [a]', "x" * 150, "y " * 75 + "z")
    ball = Ball.make(affine=LAS @ np.diag([1, 1, 1.25, 1]), shape=(31, 35, 21))
    ball.data[:, :, 16:] = 0
    path = ball.write(folder / "bids")
    image = nib.Nifti1Image(ball.data, ball.affine, dtype=np.int16)
    image.set_qform(np.diag([4.0, 4, 5, 1]), code=1, update_affine=False)
    nib.save(image, path.with_suffix(""))
    path.unlink()
    files, _ = fit_only(folder / "bids", folder / "out")
    np.testing.assert_allclose(value_at(files.native(tensor_maps.EVALS), LEFT), EVALS, rtol=1e-3)
    assert not load(files.mask)[:, :, 16:].any()
    for path in (files.preprocessed, files.native(FA)):
        header = nib.load(path).header
        assert header.get_data_dtype() == np.float32
        for form in (header.get_qform(), header.get_sform()):
            np.testing.assert_allclose(form, ball.affine, atol=1e-4)


def test_nothing_beside_the_scan_is_mistaken_for_it(tmp_path):
    ball = Ball.make()
    path = ball.write(tmp_path / "bids")
    other = nib.Nifti1Image(ball.data[::-1, ..., 1], LAS)
    for ending in ("acq-b0_dwi", "part-phase_dwi", "sbref", "FA", "ADC"):
        nib.save(other, path.with_name(f"sub-01_{ending}.nii.gz"))
    np.savetxt(path.with_name("sub-01_rotated_dwi.bvec"), ball.bvecs[::-1])
    np.savetxt(path.with_name("sub-01_dwi.old.bvec"), ball.bvecs[::-1])
    files, values = fit_only(tmp_path / "bids", tmp_path / "out")
    assert values["volumes_in"] == values["volumes_used"] == 13
    assert degrees_between(value_at(files.native(V1), LEFT), FIBRE) < 0.05


def test_runs_with_different_echo_times_are_not_joined_in_silence(tmp_path, logged):
    for run, seconds in ((1, 0.07), (2, 0.095)):
        Ball.make().write(tmp_path / "bids", f"sub-01_run-{run}", EchoTime=seconds)
    fit_only(tmp_path / "bids", tmp_path / "out")
    assert any("run-2_dwi.nii.gz 95 ms" in m.text for m in logged if m.code == "echo-times-differ")
