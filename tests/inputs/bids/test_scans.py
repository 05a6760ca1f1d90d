import gzip
import itertools

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bidsapp.errors import BadDataError, MissingInputError
from bidsapp.inputs.bids.dataset import Run
from bidsapp.inputs.bids.scans import read_run
from tests.support import LAS, Ball

BALL = Ball.make()


@pytest.fixture
def run(tmp_path):
    return Run.beside(BALL.write(tmp_path))


def rows(table, separator=" ", end="\n", form="{:.8f}"):
    return "".join(separator.join(map(form.format, row)) + end for row in table)


@pytest.mark.parametrize(
    "text",
    [
        rows(BALL.bvecs.T).encode(),
        rows(BALL.bvecs, "\t", "\r\n").encode("utf-8-sig"),
        rows(BALL.bvecs, ",").encode() + b"\n",
        rows(BALL.bvecs, ";").replace(".", ",").encode("utf-16"),
        rows(BALL.bvecs * 0.999, form="{:e}").encode(),
        rows(np.where(BALL.bvals == 0, np.nan, BALL.bvecs)).encode(),
    ],
)
def test_ways_of_saving_a_bvec_give_the_same_directions(run, text):
    run.bvec.write_bytes(text)
    np.testing.assert_allclose(read_run(run).scan.gradients.bvecs, BALL.world_bvecs, atol=1e-6)


@pytest.mark.parametrize("b0", [1.3, 5, 60])
def test_a_small_b_value_is_a_b0(run, b0):
    run.bval.write_text(f"{b0} " + "1e+03 " * 12)
    np.testing.assert_array_equal(read_run(run).scan.gradients.bvals, BALL.bvals)


def test_a_nan_direction_is_refused_with_its_index(run):
    run.bvec.write_text(rows(np.where(np.arange(13) == 4, np.nan, BALL.bvecs)))
    with pytest.raises(BadDataError, match="NaN, for volume 4 "):
        read_run(run)


def test_short_vectors_are_named_and_can_scale_b(run):
    run.bvec.write_text(rows(BALL.bvecs * np.where(np.arange(13) == 2, 0.7, 1)))
    with pytest.raises(BadDataError, match=r"length 0\.70 for volume 2.*--short-bvecs scale"):
        read_run(run)
    assert read_run(run, "scale").scan.gradients.bvals[1:4] == pytest.approx([1000, 490, 1000])


def test_a_count_mismatch_gives_all_three_counts(run):
    run.bval.write_text("0 " + "1000 " * 30)
    with pytest.raises(BadDataError, match=r"holds 13 volumes.*lists 31.*lists 13"):
        read_run(run)


@pytest.mark.parametrize(("bright", "b0s", "volumes"), [(True, 2, 14), (False, 1, 13)])
def test_a_null_vector_is_a_b0_or_a_trace_by_its_brightness(tmp_path, logged, bright, b0s, volumes):
    extra = BALL.data[..., :1] if bright else BALL.data[..., 1:].mean(axis=-1, keepdims=True)
    bvecs = np.vstack([BALL.world_bvecs, np.zeros(3)])
    ball = Ball(np.concatenate([BALL.data, extra], axis=-1), LAS, np.r_[BALL.bvals, 1000], bvecs)
    gradients = read_run(Run.beside(ball.write(tmp_path))).scan.gradients
    assert (gradients.is_b0.sum(), len(gradients)) == (b0s, volumes)
    assert ("used as one" if bright else "dropped") in logged[0].text


def test_a_scale_factor_is_applied(run):
    expected = read_run(run).scan.volumes
    nib.save(nib.Nifti1Image(BALL.data, LAS, dtype=np.int16), run.image)
    assert nib.load(run.image).dataobj.slope != 1
    np.testing.assert_allclose(read_run(run).scan.volumes, expected, atol=0.01)


def test_the_sform_wins_over_the_qform_with_a_warning(run, logged):
    image = nib.Nifti1Image(BALL.data, LAS)
    image.set_qform(np.diag([4.0, 4, 4, 1]), code=1, update_affine=False)
    image.set_sform(LAS, code=1)
    nib.save(image, run.image)
    np.testing.assert_allclose(read_run(run).stored.affine, LAS)
    assert [message.code for message in logged] == ["qform-sform"]


def test_a_truncated_file_is_refused_by_name(run):
    run.image.write_bytes(run.image.read_bytes()[:-2000])
    with pytest.raises(BadDataError, match=r"sub-01_dwi\.nii\.gz is damaged or cut short"):
        read_run(run)


@pytest.mark.parametrize("shape", [(30000, 30000, 30000, 13), (500, 500, 500, 13)])
def test_an_enormous_header_is_refused_before_reading(run, shape):
    header = nib.load(run.image).header
    header.set_data_shape(shape)
    run.image.write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    with pytest.raises(BadDataError, match=f"{shape[0]} × "):
        read_run(run)


def test_a_broken_link_suggests_datalad(run):
    run.image.unlink()
    run.image.symlink_to("nowhere")
    with pytest.raises(MissingInputError, match="datalad get"):
        read_run(run)


@pytest.mark.parametrize("thousand", ["1,000", "1.000"])
def test_a_mark_for_thousands_does_not_turn_a_shell_into_b0s(run, thousand):
    run.bval.write_text("\t".join(["0"] + ["500", thousand] * 6))
    with pytest.raises(BadDataError, match="mark thousands"):
        read_run(run)


def test_all_48_axis_orders_give_one_scan_in_world_coordinates(tmp_path):
    tilted = np.eye(4)
    tilted[:3, :3] = Rotation.from_rotvec([0.2, 0.3, -0.25]).as_matrix()
    ball = Ball.make(affine=tilted @ np.diag([-2.0, 2, 5, 1]), shape=(5, 7, 3))
    ball.data *= np.random.default_rng(0).uniform(1, 2, ball.data.shape)
    ras = ball.stored("RAS")
    for axes in itertools.permutations(["LR", "AP", "SI"]):
        for codes in itertools.product(*axes):
            scan = read_run(Run.beside(ball.stored(codes).write(tmp_path))).scan
            np.testing.assert_allclose(scan.image.data, ras.data, rtol=1e-6)
            np.testing.assert_allclose(scan.affine, ras.affine, atol=1e-5)
            np.testing.assert_allclose(scan.gradients.bvecs, ball.world_bvecs, atol=1e-6)
