import gzip
import os
import re
import shutil
import tarfile
from collections import Counter

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bidsapp.cli.main import main
from tests.support import LAS, Ball, shared

BALL = Ball.make(shape=(6, 6, 6))


@pytest.fixture
def plan(tmp_path, capsys):
    def dry_run(*flags, bids=tmp_path / "bids"):
        arguments = [str(bids), str(tmp_path / "out"), "participant", "--analyses", "vba"]
        code = main([*arguments, "--dry-run", *flags])
        assert not (tmp_path / "out").exists()
        return code, *capsys.readouterr()

    return dry_run


@pytest.fixture(scope="module")
def trees(tmp_path_factory):
    """Public datasets, with a tiny image of the right length for each that is absent or empty."""
    folder = tmp_path_factory.mktemp("trees")
    with tarfile.open(shared("bids-trees.tar.xz")) as archive:
        archive.extractall(folder)
    for root in folder.iterdir():
        annexed = root / "ANNEXED_IMAGES.txt"
        names = annexed.read_text().split() if annexed.exists() else []
        for path in [*(root / name for name in names), *root.glob("sub-*/**/*_dwi.nii.gz")]:
            own = path.with_name(path.name.replace(".nii.gz", ".bval"))
            count = len((own if own.exists() else root / "dwi.bval").read_text().split())
            image = nib.Nifti1Image(np.ones((2, 2, 2, count), np.uint8), LAS)
            path.write_bytes(gzip.compress(image.to_bytes(), 1))
    return folder


@pytest.mark.parametrize(
    ("name", "participants", "runs_by_volumes", "words"),
    [
        ("ds000030", 262, {65: 258, 57: 1, 34: 1, 32: 1, 31: 1}, "different protocols"),
        ("ds000117", 11, {65: 11}, "sub-emptyroom: No diffusion scan"),
        ("ds000206", 6, {31: 154, 79: 78, 33: 56, 72: 30, 46: 1}, "no .*participants.tsv"),
        ("ds001378", 25, {16: 49, 12: 1}, r"Protocol of 1 of 50 sessions \(sub-.*11 × b 1000"),
        ("genetics_ukbb", 14, {65: 14}, "Protocol of 14 of 14 sessions: .*TE 92 ms"),
    ],
)
def test_public_datasets_give_the_right_plan(
    trees, plan, name, participants, runs_by_volumes, words
):
    code, out, err = plan(bids=trees / name)
    assert code == 0 and out.rstrip().endswith(f": {participants}.")
    runs = dict(re.findall(r"^(\S+_dwi\.nii\.gz): .* mm; (.*)", out, re.MULTILINE))
    assert set(runs) == {path.name for path in (trees / name).rglob("*_dwi.nii.gz")}
    volumes = (sum(map(int, re.findall(r"(\d+) × b", shells))) for shells in runs.values())
    assert Counter(volumes) == runs_by_volumes
    assert re.search(words, out + err)


def test_every_problem_of_every_run_is_listed_at_once(tmp_path, plan):
    stems = ("sub-01_run-1", "sub-01_run-2", "sub-02", "sub-03", "sub-04")
    first, second, third, fourth, _ = (BALL.write(tmp_path / "bids", stem) for stem in stems)
    first.write_bytes(first.read_bytes()[:-20])
    first.with_name("sub-01_run-1_dwi.json").write_text("{")
    second.with_name("sub-01_run-2_dwi.bval").write_text("0 one")
    second.with_name("sub-01_run-2_dwi.bvec").unlink()
    shutil.copy(third, third.with_name("sub-02_old_dwi.nii.gz"))
    Ball.make(bvals=[0] + [1000] * 3, shape=(6, 6, 6)).write(fourth.parents[2], "sub-03")
    (tmp_path / "bids/participants.tsv").write_text("participant_id\nsub-01\nsub-02\nsub-03\n")
    code, _, err = plan()
    for words in (
        "run-1_dwi.nii.gz is damaged or cut short",
        "run-1_dwi.json is not valid JSON",
        "run-2_dwi.bval holds something other than numbers",
        "run-2_dwi.bvec. Check the name",
        "has 'old' in its name",
        "3 independent directions",
        "will leave out sub-04",
        "3 of 4 participants failed",
    ):
        assert words in err
    assert code == 65


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sub-01/dwi/sub-02_dwi.nii.gz", "wrong folder"),
        ("sub-01/dwi/sub-01_ses-b_dwi.nii.gz", "wrong folder"),
        ("sub-01/dwi/sub-01_dwi.nii", "name the same run"),
        ("sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz", "'desc-preproc'"),
        ("sub-01_b/dwi/sub-01_b_dwi.nii.gz", "more than letters and digits"),
    ],
)
def test_a_name_that_could_mislead_makes_the_dataset_invalid(tmp_path, plan, name, words):
    path, bids = BALL.write(tmp_path / "bids"), tmp_path / "bids"
    for ending in ("bval", "bvec"):
        path.with_name(f"sub-01_dwi.{ending}").rename(bids / f"dwi.{ending}")
    (bids / name).parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(path, bids / name)
    code, _, err = plan()
    assert code == 16 and words in err
    assert main([str(bids), str(tmp_path / "real"), "participant"]) == 16
    assert not list(tmp_path.glob("real/sub-*"))
    code, out, _ = plan("--skip-bids-validation")
    assert code == 0 and out.rstrip().endswith(f": {len(list(bids.glob('sub-*')))}.")


def test_two_sidecars_that_both_apply_make_the_dataset_invalid(tmp_path, plan):
    BALL.write(tmp_path / "bids", "sub-01_acq-a_dir-AP")
    for name in ("acq-a_dwi.json", "dir-AP_dwi.json"):
        (tmp_path / "bids" / name).write_text("{}")
    code, _, err = plan()
    assert code == 16 and "both apply" in err


def test_faults_in_files_that_are_not_used_refuse_nothing(tmp_path, plan):
    path, bids = BALL.write(tmp_path / "bids"), tmp_path / "bids"
    path.with_name("sub-01_dwi.json").write_bytes('{"Manufacturer": "Süd"}'.encode("latin-1"))
    for name in (
        ".DS_Store",
        "notes.docx",
        "task-rest_bold.json",
        "sub-01/dwi/._sub-01_dwi.json",
        "sub-01/dwi/sub-01_dti.nii.gz",
        "sub-01/anat/my T1.nii",
        "sub-01/func/sub-07_bold.json",
        "sub-02/dwi/sub-03_dwi.json",
    ):
        (bids / name).parent.mkdir(parents=True, exist_ok=True)
        (bids / name).write_bytes(b"\0\5\26\7")
    (bids / "sub-02/dwi/sub-03_dwi.nii.gz").symlink_to("nowhere")
    code, out, err = plan("--participant-label", "01")
    assert code == 0 and "Süd" in out
    assert "sub-01_dti.nii.gz is not used" in err and "sub-02" not in err


def test_only_the_root_and_the_requested_participant_are_listed(tmp_path, plan, monkeypatch):
    for n in range(1, 6):
        BALL.write(tmp_path / "bids", f"sub-0{n}_ses-a")
    listed = []
    for name in ("listdir", "scandir"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, real=real: listed.append(path) or real(path))
    assert plan("--participant-label", "03")[0] == 0
    assert set(re.findall(r"sub-\d+", " ".join(map(str, listed)))) == {"sub-03"}


@pytest.mark.parametrize(("degrees", "doubted"), [(1, False), (15, True)])
def test_one_bvec_for_differently_tilted_scans_is_doubted(tmp_path, plan, degrees, doubted):
    tilt = np.eye(4)
    tilt[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    for stem, affine in (("sub-01", LAS), ("sub-02", tilt @ LAS)):
        Ball.make(affine=affine, shape=(6, 6, 6)).write(tmp_path / "bids", stem)
    for path in tmp_path.glob("bids/*/dwi/*.bv*"):
        path.replace(tmp_path / f"bids/dwi{path.suffix}")
    for flags in ((), ("--participant-label", "02")):
        code, _, err = plan(*flags)
        assert code == 0 and (f"by up to {degrees}°" in err) == doubted


@pytest.mark.parametrize(("scale", "unit"), [(10, "tenths of a millimetre"), (0.001, "metres")])
def test_voxels_in_another_unit_are_refused_from_the_header(tmp_path, plan, scale, unit):
    Ball(BALL.data, np.diag([scale] * 3 + [1]) @ LAS, BALL.bvals, BALL.world_bvecs).write(
        tmp_path / "bids"
    )
    code, _, err = plan()
    assert code == 65 and f"Are those sizes in {unit}?" in err
