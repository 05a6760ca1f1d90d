"""Output folders of released versions must open whole. Add archives, but never change one."""

import json
import shutil
import tarfile
from pathlib import Path

import duckdb
import pytest

import bidsapp
from bidsapp.cli.main import main
from bidsapp.core.scan_id import ScanId
from bidsapp.core.tensor_maps import FA
from bidsapp.inputs.qc_decisions import read_decisions
from bidsapp.outputs.derivatives import bundle_tables, description, qc
from bidsapp.outputs.derivatives.names import ScanFiles, TemplateFiles
from bidsapp.outputs.figures.drawings import Drawing
from bidsapp.outputs.provenance import database
from bidsapp.settings.levels import Settings
from bidsapp.workflows.engine.stamps import stamps_of
from bidsapp.workflows.inference.stored_matrices import StoredMatrix
from tests.support import query, read_tsv

HERE = Path(__file__).parent
ARCHIVES = sorted(path.name for path in HERE.glob("*.tar.xz"))
since_0_2 = pytest.mark.parametrize("out", ARCHIVES[1:], indirect=True)


@pytest.fixture(params=ARCHIVES)
def out(request, tmp_path):
    with tarfile.open(HERE / request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "out"


def answers_of_its_time(out):
    """What each view gave in the release that wrote it, by a query that names its columns."""
    with duckdb.connect(out / "voxtract.duckdb", read_only=True) as old:
        views = old.sql("select view_name from duckdb_views() where not internal").fetchall()
        queries = (
            f"select {', '.join(map(json.dumps, old.table(view).columns))} from {view} order by all"
            for (view,) in views
            if view != "schema_version"
        )
        return {sql: repr(old.sql(sql).fetchall()) for sql in queries}


@pytest.mark.parametrize("lost", [None, "records", "voxtract.duckdb"])
def test_every_view_gives_the_rows_that_it_gave(out, lost):
    expected = answers_of_its_time(out)
    if lost:
        shutil.move(out / lost, out.parent)
    database.refresh(out)
    with bidsapp.open_database(out) as now:
        assert now.sql("from clusters").fetchall() and now.sql("from bundle_tests").fetchall()
        assert {sql: repr(now.sql(sql).fetchall()) for sql in expected} == expected


def test_the_folder_is_accepted_and_its_work_counts_as_done(out, capsys):
    description.check_output_folder(out, out.parent / "data")
    assert main(["status", str(out), "--bids-dir", str(out.parent / "data")]) == 0
    people = len(read_tsv(out.parent / "data/participants.tsv"))
    assert f"Participants: {people} done, 0 running" in capsys.readouterr().out
    stamps = list((out / "steps").rglob("*.json"))
    assert stamps
    for path in stamps:
        assert path.stem in stamps_of(out, path.parent.relative_to(out / "steps"))


def test_a_participants_tables_give_the_values_of_the_database(out):
    files = ScanFiles(out, ScanId("01", "1" if (out / "sub-01/ses-1").is_dir() else None))
    whose = "where participant_id = 'sub-01' and coalesce(session_id, 'ses-1') = 'ses-1'"
    measures = {row["name"]: row["value"] for row in query(out, f"from qc {whose}")}
    assert measures and qc.read_row(files.qc) == pytest.approx(measures, rel=1e-6)
    rows = bundle_tables.rows_if_any(files)
    assert len(rows) == len(read_tsv(files.bundle_stats)) == 16
    own = "level = 'participant' and metric = 'fa' and value > 0"
    means = query(out, f"select value from bundle_values {whose} and {own}")
    found = {row.values["fa"] for row in rows if row.tracker}
    assert found and sorted(found) == pytest.approx(
        sorted({row["value"] for row in means}), rel=1e-6
    )
    assert bundle_tables.read_profiles(files, rows, [FA])


def test_recorded_settings_can_be_replayed(out):
    [record] = (json.loads(path.read_bytes()) for path in (out / "records").glob("*-group-*.json"))
    values = {row["name"]: json.loads(row["value"]) for row in record["tables"]["settings"]}
    settings = Settings.from_values(values)
    assert (settings.statistics.alpha, settings.scope.metrics) == (0.5, ("fa",))


@since_0_2
def test_every_figure_is_drawn_again_from_its_recipe(out):
    recipes = sorted(out.glob("group/group/figures/recipes/*.npz"))
    for path in recipes:
        drawing = Drawing.read(path)
        assert drawing.drawer(*drawing.arguments, **drawing.keywords).axes
    assert {path.name.partition("_")[0] for path in recipes} >= {"vba", "bundles"}


@since_0_2
def test_a_kept_matrix_gives_the_tested_values(out):
    kept = map(StoredMatrix, out.glob("steps/group/group/matrices/*.npz"))
    matrix = next(m for m in kept if (m.notes.analysis, m.notes.metric.name) == ("bundles", "fa"))
    values = [row["value"] for row in read_tsv(out / "group/group/bundle_values.tsv")]
    first = matrix.array("data")[0, 0]
    assert any(float(own) == pytest.approx(first, rel=1e-6) for own in values if own != "n/a")
    assert len(matrix.notes.rows) == len(matrix.notes.people) == 12


@since_0_2
def test_decisions_and_a_templates_visits_are_read(out):
    [(scan, decision)] = read_decisions(out.parent / "data/code").items()
    assert (str(scan), decision.decision) == ("sub-02_ses-1", "doubt")
    [visits] = out.glob("tpl-study*/visits.json")
    assert TemplateFiles(out, visits.parent.name.removeprefix("tpl-")).basis == visits
    assert len(json.loads(visits.read_bytes())["Scans"]) == 12
