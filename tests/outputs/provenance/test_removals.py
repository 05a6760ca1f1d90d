"""A participant who withdraws, in a released output folder. The level itself does no work."""

import re
import shutil
import subprocess
import tarfile

import pytest

import bidsapp
from bidsapp.outputs.provenance.records import Record
from bidsapp.workflows.commands import levels
from tests import manual
from tests.support import query

EVERYONE = {"sub-01", "sub-02", "sub-03", "sub-04"}


@pytest.fixture
def folders(tmp_path, monkeypatch):
    with tarfile.open(manual.ROOT / "tests/stored/0.1.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.setattr(levels, "run_participants", lambda request: [])
    return tmp_path / "data", tmp_path / "out"


def latest_after_a_run(bids, out):
    bidsapp.run(bids, out, "participant")
    views = ("qc where", "runs where level <> 'group' and", "bundle_values where name is null and")
    with bidsapp.open_database(out) as database:
        found = [
            {who for (who,) in database.sql(sql).fetchall() if who}
            for sql in (f"select participant_id from {view} is_latest" for view in views)
        ]
    assert found[0] == found[1] == found[2]
    return found[0]


def unlist(bids, who):
    table = bids / "participants.tsv"
    table.write_text(re.sub(rf"{who}\t.*\n", "", table.read_text()))


def test_whoever_has_left_the_dataset_is_not_latest_but_removing_raw_files_is_not_leaving(folders):
    bids, out = folders
    shutil.rmtree(bids / "sub-02")
    shutil.rmtree(bids / "sub-03")
    unlist(bids, "sub-03")
    assert latest_after_a_run(bids, out) == EVERYONE - {"sub-03"}
    (out / "voxtract.duckdb").unlink()
    assert latest_after_a_run(bids, out) == EVERYONE - {"sub-03"}
    assert len(list(out.glob("records/*removal*"))) == 1


def test_results_are_latest_only_while_their_folder_is_there(folders, tmp_path):
    bids, out = folders
    (out / "sub-03").rename(tmp_path / "aside")
    assert latest_after_a_run(bids, out) == EVERYONE - {"sub-03"}
    (tmp_path / "aside").rename(out / "sub-03")
    assert latest_after_a_run(bids, out) == EVERYONE


def test_a_session_leaves_alone_and_is_latest_again_once_it_is_processed_anew(folders):
    def process(*sessions):
        record = Record("participant", None, "sub-09", "voxtract", status="done")
        for session in sessions:
            record.add("qc", participant_id="sub-09", session_id=session, name="snr")
        record.save(out)

    def latest():
        rows = query(out, "from qc where participant_id = 'sub-09' and is_latest")
        return {row["session_id"] for row in rows}

    bids, out = folders
    for folder in (bids / "sub-09", out / "sub-09/ses-a/dwi"):
        folder.mkdir(parents=True)
    process("ses-a", "ses-b")
    bidsapp.run(bids, out, "participant")
    assert latest() == {"ses-a"}
    assert query(out, "from runs where participant_id = 'sub-09' and is_latest")
    process("ses-b")
    assert latest() == {"ses-a", "ses-b"}


def test_the_manuals_commands_erase_a_person_and_keep_the_others(folders):
    bids, out = folders
    shutil.rmtree(bids / "sub-03")
    unlist(bids, "sub-03")
    bidsapp.run(bids, out, "participant")
    [script] = (b for b in manual.blocks(manual.ROOT / "docs/database.md", "sh") if "who=" in b)
    subprocess.run(["sh", "-ec", script], cwd=out, check=True)
    assert latest_after_a_run(bids, out) == EVERYONE - {"sub-03"}
    for path in out.rglob("*"):
        assert "sub-03" not in path.name and not (path.is_file() and b"sub-03" in path.read_bytes())
    assert not query(out, "from qc where participant_id = 'sub-03'")
