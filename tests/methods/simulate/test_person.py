import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bidsapp.cli.main import main
from bidsapp.core.image import Grid, Image
from bidsapp.methods.dwi import tensor
from bidsapp.methods.simulate import anatomy, person
from tests.support import EVALS, FIBRE, degrees_between, read_tsv

GRID = Grid.spanning(np.full(3, -40.0), np.full(3, 40.0), 4.0)
BRAIN = Image(np.linalg.norm(GRID.centres(), axis=-1) < 30, GRID.affine)
ROD = tensor.as_elements(EVALS[1] * np.eye(3) + (EVALS[0] - EVALS[1]) * np.outer(FIBRE, FIBRE))
HEAD = anatomy.Anatomy(
    BRAIN.with_data(BRAIN.data[..., None] * ROD),
    BRAIN.with_data(BRAIN.data * 1000.0),
    BRAIN,
    GRID.centres(),
)


def test_fibres_turn_with_the_head():
    turn = Rotation.from_euler("z", 30, degrees=True).as_matrix()
    where = Image(GRID.centres() @ turn.T.astype(np.float32), GRID.affine)
    scan = person.acquire(
        HEAD, where, person.scheme(24, 1000), noise=0.01, rng=np.random.default_rng(0)
    )
    _, evecs = tensor.decompose(
        tensor.fit(scan.volumes[None, :, 10, 10, 10], scan.gradients).tensors
    )
    assert degrees_between(evecs[0, :, 0], turn.T @ FIBRE) < 0.1


def test_noise_is_rician():
    where = Image(GRID.centres() + 1000, GRID.affine)
    scan = person.acquire(
        HEAD, where, person.scheme(12, 1000), noise=20.0, rng=np.random.default_rng(0)
    )
    assert scan.volumes.mean() == pytest.approx(20 * np.sqrt(np.pi / 2), rel=0.01)


def test_the_effect_changes_radial_diffusivity_in_its_sphere_alone():
    place = anatomy.sphere(HEAD, np.array([-12.0, 0, 0]), 9.0)
    changed = anatomy.with_radial_change(HEAD, place, 1.45).tensors.data
    assert (np.linalg.norm(GRID.points(place.data) - [-12, 0, 0], axis=1) <= 9).all()
    evals, _ = tensor.decompose(changed[place.data])
    np.testing.assert_allclose(evals / EVALS, np.tile([1, 1.45, 1.45], (len(evals), 1)))
    np.testing.assert_array_equal(changed[~place.data], HEAD.tensors.data[~place.data])


@pytest.mark.slow
def test_an_effect_in_a_bundle_lies_on_the_side_of_its_group(tmp_path):
    people = "--controls 1 --patients 1 --right-patients 1 --voxel-mm 4 --directions 6 --snr 200"
    for folder, size in (("none", "0"), ("some", "80")):
        effect = ["--effect-bundle", "corticospinal", "--effect-size", size]
        assert main(["simulate", str(tmp_path / folder), *people.split(), *effect]) == 0
    rows = read_tsv(tmp_path / "some/participants.tsv")
    assert [row["group"] for row in rows] == ["control", "left", "right"]
    for who, side in (("sub-02", -1), ("sub-03", 1)):
        a, b = (nib.load(tmp_path / f / who / f"dwi/{who}_dwi.nii.gz") for f in ("none", "some"))
        changed = np.argwhere((b.get_fdata() < 0.9 * a.get_fdata() - 100).any(axis=-1))
        x, _, z = nib.affines.apply_affine(a.affine, changed).T
        assert 10 < side * x.mean() < 30 and np.ptp(z) > 60
