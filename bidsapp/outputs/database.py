"""Build the DuckDB file from the records.

DuckDB allows one writer, and its locks are unsafe on network disks. So the file in the output
folder is never opened in place: it is copied to local disk, brought up to date, and put back.
"""

import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import duckdb

from bidsapp import atomic, messages, threads
from bidsapp.errors import BadDataError, InputOutputError, MissingInputError
from bidsapp.folders import shipped
from bidsapp.outputs import names
from bidsapp.outputs.records import read_record, record_stamps

SCHEMA_VERSION = 4
_CATCH_UPS = 3

Connection = duckdb.DuckDBPyConnection


def refresh(root: Path, work_dir: Path | None = None) -> None:
    """Bring the folder's database up to date, again if other jobs added records meanwhile."""
    with tempfile.TemporaryDirectory(dir=work_dir) as scratch:
        local = _local_copy(root, Path(scratch))
        for _ in range(_CATCH_UPS):
            stamps = record_stamps(root)
            _update(local, root, stamps)
            with local.open("rb") as built, atomic.writing(root / names.DATABASE) as file:
                shutil.copyfileobj(built, file)
            if record_stamps(root) == stamps:
                break


def open_database(root: Path) -> Connection:
    """A read-only snapshot with every record in it. Nothing in the folder is written or locked."""
    stamps = record_stamps(root)
    if not stamps and not (root / names.DATABASE).is_file():
        raise MissingInputError(
            f"{root} holds no voxtract results. Give the output folder of a run."
        )
    with tempfile.TemporaryDirectory() as scratch:
        local = _local_copy(root, Path(scratch))
        _update(local, root, stamps)
        return _connect(local, read_only=True)


def _connect(path: Path, read_only: bool = False) -> Connection:
    config: dict[str, Any] = {
        "threads": threads.count(),
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "storage_compatibility_version": "v1.0.0",
    }
    return duckdb.connect(str(path), read_only=read_only, config=config)


def _local_copy(root: Path, scratch: Path) -> Path:
    """The folder's database if it is sound and of this schema; else an empty one."""
    stored, local = root / names.DATABASE, scratch / names.DATABASE
    if stored.is_file():
        shutil.copyfile(stored, local)
        try:
            with _connect(local, read_only=True) as database:
                [(version,)] = database.sql("select version from schema_version").fetchall()
        except (duckdb.Error, ValueError):
            messages.warn("database-rebuilt", f"{stored} is damaged. The records were read anew.")
            version = 0
        if version > SCHEMA_VERSION:
            raise BadDataError(f"{stored} was written by a newer voxtract. Upgrade voxtract.")
        if version == SCHEMA_VERSION:
            return local
        local.unlink()
    with _connect(local) as database:
        scripts = [(shipped("schema") / n).read_text("utf-8") for n in ("tables.sql", "views.sql")]
        version_row = f"insert into store.schema_version values ({SCHEMA_VERSION});"
        database.execute("\n".join(["begin;", *scripts, version_row, "commit;"]))
    return local


def _update(local: Path, root: Path, stamps: dict[str, str]) -> None:
    try:
        with _connect(local) as database:
            known = dict(database.sql("select file, stamp from store.records").fetchall())
            if new := {file: stamp for file, stamp in stamps.items() if known.get(file) != stamp}:
                _load(database, root, new, local.parent)
    except duckdb.IOException as error:
        raise InputOutputError(
            f"The database could not be built in {local.parent} ({error}). "
            "Free some space there, or choose another place with --work-dir."
        ) from error


def _load(database: Connection, root: Path, stamps: dict[str, str], scratch: Path) -> None:
    """Stream the records through one CSV file for each table, which DuckDB reads fastest."""
    columns = dict(
        database.sql(
            "select table_name, list(column_name order by column_index) from duckdb_columns() "
            "where schema_name = 'store' and table_name <> 'schema_version' group by all"
        ).fetchall()
    )
    with ExitStack() as stack:
        sheets = {
            table: stack.enter_context(
                (scratch / table).open("w", encoding="utf-8", errors="replace")
            )
            for table in columns
        }
        for file, stamp in sorted(stamps.items()):
            if not (record := read_record(root / names.RECORDS / file)):
                messages.warn("damaged-record", f"{file} in {root / names.RECORDS} cannot be read.")
                continue
            run_id, tables = record
            for table, rows in {**tables, "records": [{"file": file, "stamp": stamp}]}.items():
                for row in rows:
                    cells = (_cell({**row, "run_id": run_id}.get(name)) for name in columns[table])
                    sheets[table].write(",".join(cells) + "\n")

    def copy(sheet: str, table: str) -> None:
        quoted = str(scratch / sheet).replace("'", "''")
        if (scratch / sheet).stat().st_size:
            database.execute(
                f"copy {table} from '{quoted}' (auto_detect false, header false, delimiter ',', "
                "quote '\"', escape '\"', allow_quoted_nulls false)"
            )

    database.execute("begin; create temp table fresh as from store.records limit 0")
    copy("records", "fresh")
    for table in columns:
        database.execute(f"delete from store.{table} where run_id in (select run_id from fresh)")
        copy(table, f"store.{table}")
    database.execute("commit")


def _cell(value: Any) -> str:
    return "" if value is None else '"' + str(value).replace('"', '""').replace("\r", "\n") + '"'
