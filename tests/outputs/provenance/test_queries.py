"""The manual's queries, run as they are printed."""

import hashlib
import re
from pathlib import Path

import pytest

import bidsapp
from bidsapp.outputs.provenance.records import Record
from tests.support import query, read_tsv

PAGE = (Path(__file__).parents[3] / "docs/database.md").read_text("utf-8")


@pytest.mark.slow
def test_the_ten_queries_give_the_known_answers(copy):
    with (copy.bids / "participants.tsv").open("a") as table:
        table.write("sub-09\tcontrol\t30\tF\n")
    assert copy.run("group", "--name", "narrow", "--fwhm", "6", "--analyses", "vba") == 0
    Record("participant", None, "sub-02", "voxtract").save(copy.out)
    with bidsapp.open_database(copy.out) as database:
        queries = re.findall(r"```sql\n(.*?)```", PAGE, re.DOTALL)
        answers = [database.sql(sql).fetchall() for sql in queries]
    settings, shared, values, absent, failed, moved, places, tracts, raw, software = answers
    results = copy.out / "group/group"

    assert ("vba", "fwhm", "8", "6") in settings and "alpha" not in {row[1] for row in settings}
    assert {row[0] for row in shared} == {"group", "narrow"}
    assert {row[2] for row in shared} == {"vba"} and ("fa", "lower") in {row[3:5] for row in shared}
    stored = [row for row in read_tsv(results / "cluster_values.tsv") if row["cluster_id"] == "1"]
    assert [row[2] for row in values] == pytest.approx([float(row["value"]) for row in stored])
    assert absent == [("narrow", "sub-09", "Not yet processed.")]
    assert failed == [("sub-02", "killed", None)]
    rows = (read_tsv(path)[0] for path in copy.out.glob("sub-*/dwi/*_qc.tsv"))
    most = sorted((float(row["mean_fd"]) for row in rows), reverse=True)[:5]
    assert [row[2] for row in moved] == pytest.approx(most)
    tests = read_tsv(results / "bundle_tests.tsv") + read_tsv(results / "region_tests.tsv")
    assert len(places) == sum(row["significant"] == "true" for row in tests) > 0
    own = read_tsv(copy.out / "sub-01/dwi/sub-01_desc-bundles_stats.tsv")
    sides = {row["hemisphere"]: row["fa"] for row in own if row["bundle"] == "corticospinal"}
    assert len(tracts) == 8 and tracts[0][2:] == pytest.approx([float(sides[s]) for s in "LR"])
    assert {(Path(path).name, sha256) for path, sha256 in raw} == {
        (path.name, hashlib.sha256(path.read_bytes()).hexdigest())
        for path in copy.bids.glob("sub-*/dwi/*")
    }
    assert ("voxtract", bidsapp.__version__, 10) in software


def test_a_cluster_is_sought_in_every_run_that_made_its_test_and_in_no_other(tmp_path):
    runs = {"a": ("groupF", [0, 50]), "b": ("groupF", [6, 80]), "c": ("age", [0])}
    for name, (contrast, peaks) in runs.items():
        record = Record("group", name, None, "voxtract", status="done")
        test = {"analysis": "vba", "contrast": contrast, "metric": "fa"}
        record.add("tests", **test)
        for number, x in enumerate(peaks, 1):
            record.add("clusters", **test, cluster_id=number, peak_x=x, peak_y=0, peak_z=0)
        record.save(tmp_path)
    [sql] = re.findall(r"clusters appear in every run.*?```sql\n(.*?)```", PAGE, re.DOTALL)
    assert [(row["name"], row["cluster_id"]) for row in query(tmp_path, sql)] == [
        ("a", 1),
        ("b", 1),
    ]


def test_the_manual_lists_every_view(tmp_path):
    Record("group", "a", None, "voxtract").save(tmp_path)
    views = {row["name"] for row in query(tmp_path, "show tables")}
    assert set(re.findall(r"^\| `(\w+)` \|", PAGE, re.MULTILINE)) | {"schema_version"} == views
