import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import duckdb
import pytest

import bidsapp
from bidsapp.cli.main import main
from bidsapp.errors import BadDataError, UsageError
from bidsapp.outputs.provenance import database, store
from bidsapp.outputs.provenance.records import SCHEMA_VERSION, Record, path_of
from bidsapp.system import locks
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


def test_a_damaged_database_is_built_again_and_a_damaged_record_is_named(tmp_path, logged):
    save(tmp_path)
    (tmp_path / "voxtract.duckdb").write_text("not a database")
    (tmp_path / "records" / "cut.json").write_text('{"format_v')
    assert len(query(tmp_path, "from runs")) == 1
    assert [message.code for message in logged] == ["database-rebuilt", "damaged-record"]


@pytest.mark.slow
def test_damage_in_any_block_is_found_and_the_file_is_built_again(tmp_path, logged):
    record = Record("participant", None, "sub-01", "voxtract", status="done")
    for number in range(40_000):  # enough for blocks of their own, which opening never reads
        record.add("qc", name=f"{number**3:x}", value=number**0.5)
    record.save(tmp_path)
    database.refresh(tmp_path)
    path, sql = tmp_path / "voxtract.duckdb", "select bit_xor(hash(name, value)) from qc"
    sound, expected, block = path.read_bytes(), query(tmp_path, sql), 2**18
    for at in range(block // 2, len(sound), block):
        path.write_bytes(sound[:at] + b"?" * 512 + sound[at + 512 :])
        database.refresh(tmp_path)
        with duckdb.connect(path, read_only=True) as stored:
            assert stored.sql(sql).fetchall() == [tuple(expected[0].values())]
    assert {message.code for message in logged} == {"database-rebuilt"}


@pytest.mark.parametrize("folders", [1, 2])
def test_a_query_can_spill_to_disk_and_leaves_nothing_there(tmp_path, monkeypatch, capsys, folders):
    roots = [tmp_path / f"out{number}" for number in range(folders)]
    for root in roots:
        save(root)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    sql = "set threads = 1; set memory_limit = '30MB'; "
    sql += "create temp table large as select hash(i) as h, i from range(5000000) as t(i); "
    sql += "select sum(i), (select count(*) > 0 from duckdb_temporary_files()) from large"
    assert main(["query", *map(str, roots), sql, "--format", "csv"]) == 0
    assert capsys.readouterr().out.endswith(f"{5_000_000 * 4_999_999 // 2},true\n")
    assert list(scratch.iterdir()) == []


ENDLESS = "select sum(hash(i)) from range(10000000000000) as t(i)"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_a_query_is_an_interruption_and_no_fault(tmp_path, number):
    save(tmp_path)
    program = f"""
import os, signal, sys, threading
from bidsapp.cli.main import main
from bidsapp.outputs.provenance import database
signal.signal(signal.SIGINT, signal.default_int_handler)
def opened(*roots, plainly=database.open_database):
    connection = plainly(*roots)
    threading.Timer(0.3, os.kill, [os.getpid(), {int(number)}]).start()
    return connection
database.open_database = opened
sys.exit(main())
"""
    command = [sys.executable, "-c", program, "query", tmp_path, ENDLESS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and done.stderr.startswith("error: Interrupted.")


@pytest.mark.parametrize("by_signal", [True, False])
def test_an_interrupted_update_is_not_taken_for_damage(tmp_path, monkeypatch, logged, by_signal):
    def load(connection, *others):
        stop = (lambda: os.kill(os.getpid(), signal.SIGINT)) if by_signal else connection.interrupt
        threading.Timer(0.3, stop).start()
        connection.execute("set threads = 1")
        connection.execute(ENDLESS).fetchall()

    save(tmp_path)
    database.refresh(tmp_path)
    monkeypatch.setattr(store, "load", load)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            database.refresh(tmp_path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert logged == []


def test_json_keeps_columns_of_one_name_and_is_valid(tmp_path, capsys):
    save(tmp_path)
    sql = "select 1 as n, 2 as n, 3 as n_1, 4 as n, [{'x': 'nan'::double}] as nested"
    assert main(["query", str(tmp_path), sql, "--format", "json"]) == 0
    [row] = json.loads(capsys.readouterr().out)
    assert row == {"n": 1, "n_2": 2, "n_1": 3, "n_3": 4, "nested": [{"x": None}]}


def test_a_newer_database_is_refused(tmp_path):
    save(tmp_path)
    database.refresh(tmp_path)
    with duckdb.connect(tmp_path / "voxtract.duckdb") as stored:
        stored.execute("update store.schema_version set version = 99")
    with pytest.raises(BadDataError, match="newer voxtract"):
        database.refresh(tmp_path)


def test_a_newer_record_is_refused(tmp_path):
    path = path_of(tmp_path, save(tmp_path).run_id)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"schema_version": 99}))
    with pytest.raises(BadDataError, match="newer voxtract"):
        query(tmp_path, "from runs")


def test_a_run_is_running_while_it_holds_its_lock_and_killed_after(tmp_path):
    with locks.holding(tmp_path, "group/a", "a") as token:
        Record("group", "a", None, "voxtract", token=token).save(tmp_path)
        database.refresh(tmp_path)
        assert query(tmp_path, "select status from runs") == [{"status": "running"}]
    assert query(tmp_path, "select status, finished from runs") == [
        {"status": "killed", "finished": None}
    ]


@pytest.mark.parametrize("rows", [{"qc": [{"value": "high"}]}, {"no_table": [{}]}, {"qc": [1]}])
def test_a_record_with_impossible_rows_costs_no_other_record(tmp_path, logged, rows):
    records = [save(tmp_path) for _ in range(7)]
    records[3].tables |= rows
    records[3].save(tmp_path)
    found = sorted(row["run_id"] for row in query(tmp_path, "from messages"))
    assert found == sorted(record.run_id for record in records if record is not records[3])
    [warning] = logged
    assert records[3].run_id in warning.text


def test_a_renamed_copy_of_a_record_does_not_count_twice(tmp_path, logged):
    path = path_of(tmp_path, save(tmp_path).run_id)
    shutil.copy(path, path.with_stem(f"{path.stem} (copy)"))
    assert len(query(tmp_path, "from messages")) == 1 and "(copy)" in logged[0].text


def test_a_database_without_its_records_is_read_but_never_replaced_by_an_empty_one(tmp_path):
    save(tmp_path)
    database.refresh(tmp_path)
    shutil.rmtree(tmp_path / "records")
    assert len(query(tmp_path, "from runs")) == 1
    (tmp_path / "voxtract.duckdb").write_text("cut short")
    with pytest.raises(BadDataError, match="no records to build it from"):
        database.refresh(tmp_path)


def test_schema_1_is_migrated_with_the_runs_that_only_it_holds(tmp_path):
    run = {"level": "group", "name": "a", "participant_id": None, "command": "voxtract"}
    run |= {"started": "2025-01-02T03:04:05.6", "finished": None, "status": "done", "version": "0"}
    recorded = "20250102T030405-group-0a1b2c3d"
    tables = {"runs": [run], "clusters": [{"cluster_id": 1, "peak_x": -40.0}]}
    (tmp_path / "records").mkdir()
    path_of(tmp_path, recorded).write_text(
        json.dumps({"format_version": 1, "run_id": recorded, "tables": tables})
    )
    with duckdb.connect(tmp_path / "voxtract.duckdb") as old:
        old.execute(Path(__file__).with_name("schema-1.sql").read_text())
        for run_id, x in ((recorded, -40), ("orphan", 12)):
            old.execute(f"insert into store.records values ('{run_id}', '{run_id}.json', '')")
            old.execute(f"insert into store.runs (run_id, status) values ('{run_id}', 'done')")
            old.execute(f"insert into store.clusters (run_id, peak_x) values ('{run_id}', {x})")
    database.refresh(tmp_path)
    with duckdb.connect(tmp_path / "voxtract.duckdb", read_only=True) as new:
        assert new.sql("from schema_version").fetchall() == [(SCHEMA_VERSION,)]
        assert new.sql("select run_id, peak_x, cog_x from clusters order by 1").fetchall() == [
            (recorded, -40, None),
            ("orphan", 12, None),
        ]


def test_a_query_spans_folders_and_each_keeps_its_own_latest_run(tmp_path, logged):
    folders = [tmp_path / "it's one", tmp_path / "two"]
    for folder, runs in zip(folders, (2, 1), strict=True):
        for number in range(runs):
            record = Record("group", "a", None, "voxtract", status="done")
            record.add("clusters", n_voxels=10 * runs + number)
            record.save(folder)
    with bidsapp.open_database(*folders) as both:
        latest = both.sql("select folder, n_voxels from clusters where is_latest order by 1")
        assert latest.fetchall() == [(str(folders[0]), 21), (str(folders[1]), 10)]
        for change in ("drop view runs", "delete from f0.store.runs"):
            with pytest.raises(duckdb.Error, match="read-only"):
                both.execute(change)
    assert logged == [] and not list(tmp_path.rglob("*.duckdb"))

    bidsapp.open_database(folders[0], shutil.copytree(folders[0], tmp_path / "copy")).close()
    assert [message.code for message in logged] == ["shared-runs"]
    with pytest.raises(UsageError, match="given twice"):
        bidsapp.open_database(folders[1], folders[1] / ".." / "two")
