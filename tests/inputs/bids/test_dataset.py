import pytest

from bidsapp.errors import NothingMatchedError
from bidsapp.inputs.bids.dataset import Dataset, find_sessions
from bidsapp.settings.levels import Selection

FILES = """
dwi.bval dwi.bvec dwi.json acq-fast_dwi.json
sub-01/dwi/sub-01_acq-fast_dwi.nii.gz sub-01/dwi/sub-01_acq-fast_dwi.bvec
sub-01/dwi/sub-01_acq-fast_dwi.json sub-01/dwi/._sub-01_acq-fast_dwi.nii.gz
sub-01/dwi/sub-01_acq-fast_part-phase_dwi.nii.gz sub-01/dwi/sub-01_sbref.nii.gz
sub-02/ses-a/dwi/sub-02_ses-a_run-1_dwi.nii sub-02/ses-a/dwi/sub-02_ses-a_run-2_dwi.nii
sub-02/ses-b/dwi/sub-02_ses-b_dwi.nii sub-03/anat/sub-03_T1w.nii
"""


@pytest.fixture
def find(tmp_path):
    root = tmp_path / "sub-99_ses-z" / "bids"
    for name in FILES.split():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return lambda **chosen: find_sessions(Dataset(root, "", False), Selection(**chosen))


def names(found):
    return [run.image.name for sessions in found.values() for s in sessions for run in s.runs]


def test_gradients_and_sidecars_are_inherited_and_the_nearest_wins(find):
    [run] = find()["01"][0].runs
    assert (run.bval.name, run.bvec.name) == ("dwi.bval", "sub-01_acq-fast_dwi.bvec")
    assert [p.name for p in run.sidecars] == [
        "dwi.json",
        "acq-fast_dwi.json",
        "sub-01_acq-fast_dwi.json",
    ]


def test_runs_are_gathered_by_session_and_a_participant_without_any_is_named(find, logged):
    assert [(str(s.id), len(s.runs)) for s in find()["02"]] == [
        ("sub-02_ses-a", 2),
        ("sub-02_ses-b", 1),
    ]
    assert [(m.code, m.participant_id) for m in logged] == [("no-scan", "sub-03")]


def test_labels_select_with_or_without_their_prefix(find):
    assert names(find(participant_label=("sub-02",), session_label=("ses-b",))) == [
        "sub-02_ses-b_dwi.nii"
    ]
    assert list(find(exclude=("2",))) == ["01"]
    with pytest.raises(NothingMatchedError, match="names 07"):
        find(participant_label=("01", "07"))


def test_a_filter_file_picks_runs(find, tmp_path):
    (tmp_path / "filter.json").write_text('{"dwi": {"run": 2, "acquisition": null}}')
    assert names(find(bids_filter_file=tmp_path / "filter.json")) == ["sub-02_ses-a_run-2_dwi.nii"]
