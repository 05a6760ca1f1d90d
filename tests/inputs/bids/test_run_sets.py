"""Runs of one session that BIDS says are not parts of one scan."""

import json
import re

import nibabel as nib
import pytest

from bidsapp.errors import BadDataError
from tests.support import LAS, Ball, fit_only, told

BALL = Ball.make()


def write_fieldmap(bids, name, **sidecar):
    path = bids.joinpath(*re.findall(r"(?:sub|ses)-[^_]+", name), "fmap", f"{name}_epi.nii.gz")
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(BALL.data[..., 0], LAS), path)
    content = json.dumps({"PhaseEncodingDirection": "j-"} | sidecar)
    path.with_name(f"{name}_epi.json").write_text(content)


@pytest.mark.parametrize(
    ("names", "key", "words"),
    [
        (("rec-orig", "rec-norm"), "Note", "two reconstructions"),
        (("chunk-1", "chunk-2"), "Note", "different parts of the head"),
        (("run-1", "run-2"), "MultipartID", "belong to different scans"),
        (("acq-a", "acq-b"), "B0FieldSource", "different field maps"),
    ],
)
def test_the_user_is_asked_which_to_use_and_the_offered_filter_works(tmp_path, names, key, words):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for number, name in enumerate(names):
        BALL.write(bids, f"sub-01_{name}", PhaseEncodingDirection="j", **{key: name})
        write_fieldmap(bids, f"sub-01_run-{number}", B0FieldIdentifier=name)
    with pytest.raises(BadDataError, match=words) as raised:
        fit_only(bids, out, corrections="distortion")
    (path := tmp_path / "filter.json").write_text(re.search(r"{.*?}}", str(raised.value))[0])
    assert fit_only(bids, out, bids_filter_file=path)[1]["volumes_in"] == 13


def test_the_parts_of_one_multipart_scan_are_joined(tmp_path):
    for run in (1, 2):
        BALL.write(tmp_path / "bids", f"sub-01_run-{run}", MultipartID="a")
    assert fit_only(tmp_path / "bids", tmp_path / "out")[1]["volumes_used"] == 26


@pytest.mark.parametrize(
    ("name", "used"),
    [("ses-prestroke", True), ("ses-forrestgump_acq-forrest", True), ("ses-a_acq-rest", False)],
)
def test_an_unlinked_field_map_is_for_fmri_only_if_a_whole_word_says_so(
    tmp_path, logged, name, used
):
    bids = tmp_path / "bids"
    BALL.write(bids, f"sub-01_{name.split('_')[0]}", PhaseEncodingDirection="j")
    write_fieldmap(bids, f"sub-01_{name}")
    files, _ = fit_only(bids, tmp_path / "out", corrections="distortion")
    assert files.field.exists() == bool(told(logged, "fieldmap-unlinked")) == used
