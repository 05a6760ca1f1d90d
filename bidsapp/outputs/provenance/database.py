"""Keep an output folder's DuckDB file up to date with its records, and open it.

DuckDB allows one writer, and its locks are unsafe on network disks. So the file in the output
folder is never opened in place: it is copied to local disk, brought up to date, and put back.
"""

import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb

from bidsapp import messages
from bidsapp.errors import BadDataError, InputOutputError, MissingInputError, UsageError
from bidsapp.outputs.derivatives import names
from bidsapp.outputs.provenance import store
from bidsapp.outputs.provenance.records import SCHEMA_VERSION, record_stamps
from bidsapp.outputs.provenance.removals import Withdrawn, record_removals
from bidsapp.outputs.provenance.store import Connection, quoted
from bidsapp.system import atomic, locks, threads
from bidsapp.system.folders import shipped

_BUILDING_MEMORY = "768MB"  # beyond this, DuckDB works on disk
_POLL_SECONDS = 0.1  # a signal that reaches another thread wakes no wait


@contextmanager
def _interruptible() -> Iterator[None]:
    """DuckDB turns Ctrl-C into errors of its own. This turns them back."""
    try:
        yield
    except (RuntimeError, duckdb.Error) as error:
        if _is_interruption(error):
            raise KeyboardInterrupt from None
        raise


@_interruptible()
def refresh(root: Path, work_dir: Path | None = None, withdrawn: Withdrawn | None = None) -> None:
    """Given `withdrawn`, it also notes who has left the study."""
    with (
        locks.holding(root, "database", "the database"),
        tempfile.TemporaryDirectory(prefix="voxtract-", dir=work_dir) as scratch,
    ):
        for folder in (root, root / names.RECORDS):
            atomic.sweep(folder, within="")
        local = _snapshot(root, Path(scratch, names.DATABASE), withdrawn)
        with local.open("rb") as built, atomic.writing(root / names.DATABASE) as file:
            shutil.copyfileobj(built, file)


@_interruptible()
def open_database(*roots: Path) -> Connection:
    """A read-only snapshot with every record in it. Nothing in a folder is written or locked.

    With several folders, each view holds the rows of all, and a column `folder`.
    """
    for number, root in enumerate(roots):
        if not (root / names.DATABASE).is_file() and not record_stamps(root):
            raise MissingInputError(
                f"{root} holds no voxtract results. Give the output folder of a run."
            )
        if any(root.samefile(other) for other in roots[:number]):
            raise UsageError(f"{root} is given twice, so its rows would count twice. Drop one.")
    with tempfile.TemporaryDirectory(prefix="voxtract-") as scratch:
        files = [_snapshot(root, Path(scratch, f"{n}.duckdb")) for n, root in enumerate(roots)]
        if len(roots) == 1:
            return _for_reading(files[0])
        return _joined(roots, files, Path(scratch, names.DATABASE))


def ask(database: Connection, sql: str) -> tuple[list[str], list[tuple[Any, ...]]]:
    """The columns and rows of a user's query, which may touch no file.

    It runs on a thread of its own, as DuckDB may not heed Ctrl-C before a long query ends.
    """

    def work() -> tuple[list[str], list[tuple[Any, ...]]]:
        database.execute("set enable_external_access = false")
        answer = database.execute(sql)
        if answer is None or not answer.description:
            return [], []
        return [column[0] for column in answer.description], answer.fetchall()

    with futures.ThreadPoolExecutor(1) as thread:
        asked = thread.submit(work)
        try:
            while not futures.wait([asked], _POLL_SECONDS).done:
                pass
        finally:
            while not asked.done():
                database.interrupt()
                futures.wait([asked], _POLL_SECONDS)
    return asked.result()


def _connect(path: Path, read_only: bool = False) -> Connection:
    config: dict[str, Any] = {
        "threads": threads.count(),
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "storage_compatibility_version": "v1.0.0",
    }
    config |= {} if read_only else {"memory_limit": _BUILDING_MEMORY}
    return duckdb.connect(str(path), read_only=read_only, config=config)


def _for_reading(path: Path) -> Connection:
    """The connection outlives the file's folder, so large queries get another one to spill to."""
    database, spill = _connect(path, read_only=True), tempfile.mkdtemp(prefix="voxtract-")
    weakref.finalize(database, shutil.rmtree, spill, ignore_errors=True)
    database.execute(f"set temp_directory = {quoted(Path(spill, 'spill'))}")
    return database


def _snapshot(root: Path, local: Path, withdrawn: Withdrawn | None = None) -> Path:
    """Make `local` the folder's database, in this schema and with every record in it."""
    stored = root / names.DATABASE
    try:
        if stored.is_file():
            try:
                earlier = _copy_of(stored, local.with_suffix(".copy"))
                return _updated(root, local, earlier, withdrawn)
            except (duckdb.Error, ValueError) as error:
                if _disk_is_full(error) or _is_interruption(error):
                    raise
                _forget_damaged(root, local)
        return _updated(root, local, None, withdrawn)
    except (duckdb.IOException, duckdb.FatalException, duckdb.TransactionException) as error:
        raise InputOutputError(
            f"The database could not be built in {local.parent.parent} ({error}). "
            "Free some space there, or choose another place with --work-dir or TMPDIR."
        ) from error


def _is_interruption(error: Exception) -> bool:
    return isinstance(error, duckdb.InterruptException) or str(error) == "Query interrupted"


def _disk_is_full(error: Exception) -> bool:
    return "No space left" in str(error) or "quota exceeded" in str(error)


def _forget_damaged(root: Path, local: Path) -> None:
    stored = root / names.DATABASE
    if not record_stamps(root):
        raise BadDataError(
            f"{stored} is damaged, and there are no records to build it from. "
            f"Put {root / names.RECORDS} back, or copy the database again."
        )
    messages.warn("database-rebuilt", f"{stored} is damaged. The records were read anew.")
    for path in local.parent.glob(f"{local.stem}.*"):
        if path.is_file():
            path.unlink()


def _copy_of(stored: Path, copy: Path) -> tuple[Path, int]:
    """With its schema's version."""
    shutil.copyfile(stored, copy)
    with _connect(copy, read_only=True) as database:
        [(version,)] = database.sql("select version from schema_version").fetchall()
        if version <= SCHEMA_VERSION:
            store.read_through(database)
    if version > SCHEMA_VERSION:
        raise BadDataError(
            f"{stored} was written by a newer voxtract: its schema is {version}, and this one "
            f"reads up to {SCHEMA_VERSION}. Upgrade voxtract."
        )
    return copy, version


def _updated(
    root: Path, local: Path, earlier: tuple[Path, int] | None, withdrawn: Withdrawn | None
) -> Path:
    copy, version = earlier or (None, 0)
    if copy and version == SCHEMA_VERSION:
        copy.rename(local)
    stamps = record_stamps(root)
    with _connect(local) as database:
        if version < SCHEMA_VERSION:
            _create(database)
            if copy:
                store.carry_over(database, copy, list(stamps))
        store.load(database, root, stamps, local.parent)
        if withdrawn and record_removals(database, root, withdrawn):
            store.load(database, root, record_stamps(root), local.parent)
        database.execute("checkpoint")  # closing would do it too, but hides a failure
    return local


def _create(database: Connection) -> None:
    scripts = [(shipped("schema") / n).read_text("utf-8") for n in ("tables.sql", "views.sql")]
    version_row = f"insert into store.schema_version values ({SCHEMA_VERSION});"
    database.execute("\n".join(["begin;", *scripts, version_row, "commit;"]))


def _joined(roots: Sequence[Path], files: Sequence[Path], path: Path) -> Connection:
    attach = "".join(f"attach {quoted(file)} as f{n} (read_only);" for n, file in enumerate(files))
    with _connect(path) as database:
        database.execute(attach)
        views = "select view_name from duckdb_views() where database_name = 'f0' and not internal"
        for (view,) in database.sql(views).fetchall():
            parts = (
                f"select {quoted(root)} as folder, * from f{n}.main.{view}"
                for n, root in enumerate(roots)
            )
            database.execute(f"create view {view} as {' union all '.join(parts)}")
    database = _for_reading(path)
    database.execute(attach)
    [(twice,)] = database.sql("select count(*) - count(distinct run_id) from runs").fetchall()
    if twice:
        messages.warn(
            "shared-runs",
            f"The folders share runs ({twice}), as one began as a copy of another. Their rows "
            "appear once for each folder, so join on folder as well as on run_id.",
        )
    return database
