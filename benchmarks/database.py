"""Build the database from many participants' records: the time must be linear, within 2 GB."""

import json
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import usage
from benchmarks.measure import DATA
from benchmarks.usage import voxtract
from bidsapp.outputs.derivatives import names
from bidsapp.outputs.provenance.records import Record, read_record

SIZES = (2_500, 5_000, 10_000)
MOST_GB, MOST_SLOWING = 2.0, 1.25
_REFRESH = """
import pathlib, sys, duckdb
from bidsapp.outputs import database
database.refresh(pathlib.Path(sys.argv[1]))
with duckdb.connect(f"{sys.argv[1]}/voxtract.duckdb", read_only=True) as stored:
    [(people,)] = stored.sql("select count(distinct participant_id) from qc").fetchall()
assert people == int(sys.argv[2])
"""


def run() -> Iterator[str]:
    yield "\n| Records | Their MB | CPU s | ms a record | Peak GB | Database MB | One more, s |"
    yield "|---|---|---|---|---|---|---|"
    with tempfile.TemporaryDirectory() as name:
        real, many = Path(name, "real"), Path(name, "many")
        voxtract(DATA / "scans", real, "participant", "--participant-label", "02")
        model = read_record(next((real / names.RECORDS).iterdir()))
        assert model
        count, measured = 0, []
        for size in SIZES:
            for number in range(count, size):
                _like(model, number).save(many)
            (many / names.DATABASE).unlink(missing_ok=True)
            seconds, gb = _refreshed(many, size)
            stored_mb = (many / names.DATABASE).stat().st_size / 1e6
            records_mb = sum(path.stat().st_size for path in (many / names.RECORDS).iterdir()) / 1e6
            _like(model, size).save(many)
            count = size + 1
            measured.append((seconds / size, gb))
            yield (
                f"| {size:,} | {records_mb:.0f} | {seconds:.1f} | {1000 * seconds / size:.1f} "
                f"| {gb:.2f} | {stored_mb:.0f} | {_refreshed(many, count)[0]:.1f} |"
            )
    slowing, peak = measured[-1][0] / measured[0][0], max(gb for _, gb in measured)
    yield f"\nA record costs {slowing:.2f} times as much among {SIZES[-1]:,} as among {SIZES[0]:,}."
    if slowing > MOST_SLOWING or peak > MOST_GB:
        raise RuntimeError(f"The aim is {MOST_SLOWING} times at most, within {MOST_GB} GB.")


def _like(model: Record, number: int) -> Record:
    """With its own names, hashes and values, so that it compresses no better than a real one."""
    who, rng = f"sub-{number:05}", np.random.default_rng(number)
    tables = json.loads(json.dumps(model.tables).replace(str(model.participant_id), who))
    for row in tables["files"]:
        row["sha256"] = rng.bytes(32).hex()
    for row in tables["qc"] + tables["bundle_values"]:
        row["value"] = row["value"] and row["value"] * rng.uniform(0.9, 1.1)
    return replace(model, participant_id=who, tables=tables)


def _refreshed(root: Path, expected: int) -> tuple[float, float]:
    """CPU seconds and peak GB."""
    used = usage.of_command([sys.executable, "-c", _REFRESH, root, expected])
    return used.cpu_seconds, used.gb
