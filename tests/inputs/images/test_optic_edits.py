import json

import numpy as np
import pytest

from bidsapp.core.scan_id import ScanId
from bidsapp.errors import BadDataError
from bidsapp.inputs.images.optic_edits import find_optic_edits

NAME = "sub-01_ses-a_tract-opticsegment_edits.json"
SAVED = {
    "format": "voxtract-optic-edits",
    "format_version": 1,
    "scan": "sub-01_ses-a",
    "segmentation": "abc",
    "slice": 2,
    "added": [[1, 3, 0, 2]],
    "removed": [[0, 0, 1, 1]],
}


def applied(folder):
    automatic = np.zeros((4, 3, 3), bool)
    automatic[0, 1, :2] = True
    return find_optic_edits(folder)[ScanId("01", "a")].applied(automatic, "abc")


@pytest.mark.parametrize("name", [NAME, "edits (1).JSON", f"{NAME}.txt"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_saved_file_changes_exactly_its_voxels(tmp_path, name, encoding):
    (tmp_path / name).write_text(json.dumps(SAVED), encoding)
    (tmp_path / "a_mask.json").write_text('{"Type": "ROI"}')
    mask, chosen = applied(tmp_path)
    assert np.argwhere(mask).tolist() == [[0, 1, 0], [1, 0, 2], [2, 0, 2], [3, 0, 2]]
    assert chosen == 2


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"scan": "sub-02"}, "made for sub-02"),
        ({"segmentation": "abd"}, "another segmentation"),
        ({"format_version": 2}, "newer voxtract"),
        ({"format": None}, "format"),
        ({"slice": 3}, "slice"),
        ({"added": [[0, 4, 0, 0]]}, "outside"),
        ({"added": [[-1, 0, 0, 0]]}, "'added'"),
        ({"added": [[0, 1, 1, 1]]}, "adds and removes"),
    ],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, changed, cause):
    (tmp_path / NAME).write_text(json.dumps(SAVED | changed))
    with pytest.raises(BadDataError, match=f"{NAME}.*{cause}"):
        applied(tmp_path)


def test_two_files_for_one_scan_are_refused(tmp_path):
    for name in (NAME, NAME.replace(".json", " (1).json")):
        (tmp_path / name).write_text(json.dumps(SAVED))
    with pytest.raises(BadDataError, match="both edits of sub-01_ses-a"):
        find_optic_edits(tmp_path)
