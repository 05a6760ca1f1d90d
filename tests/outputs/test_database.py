import duckdb
import pytest

from bidsapp.errors import BadDataError
from bidsapp.outputs import database
from bidsapp.outputs.records import Record
from tests.support import query

AWKWARD = 'it\'s "quoted", with\na new line; drop table runs; -- é\\'


def save(root, status="done", text=AWKWARD):
    record = Record("group", "a", None, "voxtract", status=status)
    record.add("messages", severity="info", code="", text=text)
    record.save(root)
    return record


def test_text_empty_text_and_null_come_back_as_they_were(tmp_path):
    save(tmp_path)
    assert query(tmp_path, "select text, code, participant_id from messages") == [
        {"text": AWKWARD, "code": "", "participant_id": None}
    ]


def test_a_record_that_changes_replaces_its_rows_and_past_runs_stay(tmp_path):
    save(tmp_path)
    second = save(tmp_path, "running")
    database.refresh(tmp_path)
    second.status = "done"
    second.save(tmp_path)
    database.refresh(tmp_path)
    with duckdb.connect(tmp_path / "voxtract.duckdb", read_only=True) as stored:
        assert stored.sql("select status, is_latest from runs").fetchall() == [
            ("done", False),
            ("done", True),
        ]
        assert stored.sql("select count(*) from messages").fetchall() == [(2,)]


def test_a_damaged_database_is_built_again_and_a_damaged_record_is_named(tmp_path, said):
    save(tmp_path)
    (tmp_path / "voxtract.duckdb").write_text("not a database")
    (tmp_path / "records" / "cut.json").write_text('{"format_v')
    assert len(query(tmp_path, "from runs")) == 1
    assert [message.code for message in said] == ["database-rebuilt", "damaged-record"]


def test_a_newer_database_is_refused(tmp_path):
    save(tmp_path)
    database.refresh(tmp_path)
    with duckdb.connect(tmp_path / "voxtract.duckdb") as stored:
        stored.execute("update store.schema_version set version = 99")
    with pytest.raises(BadDataError, match="newer voxtract"):
        database.refresh(tmp_path)
