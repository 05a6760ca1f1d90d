"""Asymmetry: the four registrations on the real scans, planted cases, and time and memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import bidsapp
from benchmarks.cohort import processed
from benchmarks.measure import DATA
from benchmarks.symmetric_cohort import cohort, symmetric_head
from benchmarks.usage import voxtract
from bidsapp.outputs.derivatives.names import ScanFiles

FLAGS = ("group", "--analyses", "asymmetry", "--metrics", "fa")
_MEASURES = "select registration, measure, avg(value) from registration_measures where is_latest"
_CLUSTERS = """
    select analysis, hemisphere, n_voxels, peak_x, peak_y, peak_z, round(misregistration, 2),
        round(usual_misregistration, 2), round(tbss_share, 2), possibly_apparent
    from clusters where is_latest
"""


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        like = processed(folder / "real")[1]
        yield from ranking(folder / "real")
        yield from planted(like, folder)
        yield from growth(like, folder)


def _rows(out: Path, sql: str) -> list[str]:
    with bidsapp.open_database(out) as database:
        return [str(row) for row in database.sql(sql).fetchall()]


def ranking(out: Path) -> Iterator[str]:
    voxtract(DATA / "scans", out, *FLAGS, "--compare-registrations")
    yield from _rows(out, f"{_MEASURES} group by all order by 2, 1")


def planted(like: ScanFiles, folder: Path) -> Iterator[str]:
    for name, lesion, bent_head, bent_maps in (
        ("Symmetric", False, False, False),
        ("Lesion, maps displaced", True, False, True),
        ("Lesion, head displaced", True, True, False),
    ):
        head = symmetric_head(like, lesion, bent_head)
        bids, out = cohort(like, head, 10, folder / name, bent_maps)
        voxtract(bids, out, *FLAGS)
        found = _rows(out, _CLUSTERS)
        yield from (f"{name}: {len(found)} clusters", *found)


def growth(like: ScanFiles, folder: Path) -> Iterator[str]:
    head = symmetric_head(like, True, False)
    for size in (20, 200):
        bids, out = cohort(like, head, size, folder / str(size))
        first = voxtract(bids, out, *FLAGS)
        again = voxtract(bids, out, *FLAGS, "--model", "group")
        each = f"{first.seconds / size:.1f} s and {first.cpu_seconds / size:.1f} s of CPU each"
        yield f"{size} people: {first}; {each}. A new model: {again}"
