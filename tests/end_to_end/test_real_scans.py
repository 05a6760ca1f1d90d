import itertools
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to

from tests.support import degrees_between, load, query, shared

PEOPLE = [f"sub-0{n}" for n in range(1, 8)]
MNI = "MNI152NLin6Asym"


@pytest.mark.parametrize("who", PEOPLE)
def test_fa_in_standard_space_looks_like_an_independent_template(real, who):
    ours = nib.load(real[0] / who / f"dwi/{who}_space-{MNI}_model-tensor_param-fa_dwimap.nii.gz")
    reference = resample_from_to(nib.load(shared("skeleton/FMRIB58_FA_1mm.nii.gz")), ours, order=1)
    fa, theirs = ours.get_fdata(), reference.get_fdata()
    both = (fa > 0) & (theirs > 0)
    assert np.corrcoef(fa[both], theirs[both])[0, 1] >= 0.65


@pytest.mark.parametrize("who", PEOPLE)
def test_the_warp_does_not_fold(real, who):
    field = nib.load(real[0] / who / f"dwi/{who}_from-dwi_to-{MNI}_mode-image_xfm.nii.gz")
    shifts = field.get_fdata()[:, :, :, 0] * [-1, -1, 1]
    slopes = np.stack(np.gradient(shifts, *np.diag(field.affine)[:3], axis=(0, 1, 2)), axis=-1)
    assert np.linalg.det(np.eye(3) + slopes).min() > 0


@pytest.mark.parametrize("who", PEOPLE)
def test_the_mask_holds_the_deep_brain_and_is_the_size_of_a_brain(real, who):
    fa = nib.load(real[0] / who / f"dwi/{who}_space-{MNI}_model-tensor_param-fa_dwimap.nii.gz")
    points = nib.affines.apply_affine(fa.affine, np.moveaxis(np.indices(fa.shape), 0, -1))
    assert fa.get_fdata()[np.linalg.norm(points - [0, -15, 12], axis=-1) < 22].all()
    mask = nib.load(real[0] / who / f"dwi/{who}_desc-brain_mask.nii.gz")
    assert 1100 < mask.get_fdata().sum() * np.prod(mask.header.get_zooms()) / 1000 < 1700


@pytest.mark.usefixtures("mrtrix")
@pytest.mark.parametrize("who", ["sub-03", "sub-07"])  # stored sagittally, and obliquely
def test_world_directions_match_mrtrix(real, who, tmp_path):
    stem = real[0] / who / f"dwi/{who}_desc-preproc_dwi"
    ours = real[0] / who / f"dwi/{who}_model-tensor"
    for command in (
        ["dwi2tensor", f"{stem}.nii.gz", "-fslgrad", f"{stem}.bvec", f"{stem}.bval", "t.nii"],
        ["tensor2metric", "t.nii", "-vector", "v.nii", "-modulate", "none"],
    ):
        subprocess.run([*command, "-quiet"], cwd=tmp_path, check=True)
    fa, v1, theirs = (
        nib.as_closest_canonical(nib.load(path)).get_fdata()
        for path in (
            f"{ours}_param-fa_dwimap.nii.gz",
            f"{ours}_param-v1_dwimap.nii.gz",
            tmp_path / "v.nii",
        )
    )
    assert np.nanmedian(degrees_between(v1[fa > 0.4], theirs[fa > 0.4])) < 1


def test_arbitrary_groups_give_no_cluster(real):
    assert query(real[0], "from clusters where name = 'group'") == []
    assert load(real[0] / "group/group/vba/contrast-bVsA_param-fa_stat-t_statmap.nii.gz").std() > 0
    assert "No significant effect was found" in (real[0] / "group/group/report.html").read_text()


def test_a_participant_needs_under_two_gigabytes(real):
    assert real[1] < 2000


def test_an_effect_planted_in_a_real_anatomy_is_found_where_it_is(planted):
    out, truth = planted, np.array([-40, -30, -6])
    clusters = query(out, "from clusters where name = 'group'")
    for analysis, metric in itertools.product(("vba", "tbss"), ("fa", "md")):
        top = next(c for c in clusters if (c["analysis"], c["metric"]) == (analysis, metric))
        assert top["direction"] == {"fa": "lower", "md": "higher"}[metric]
        assert top["label"].startswith("left")
        gap_mm = np.linalg.norm([top["peak_x"], top["peak_y"], top["peak_z"]] - truth)
        assert gap_mm <= {"vba": 8, "tbss": 10}[analysis]  # unsmoothed, it may peak anywhere within
    assert {row["hemisphere"] for row in clusters} == {"L"}
