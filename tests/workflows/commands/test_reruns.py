"""What a user is told of work that is done, redone or out of date."""

import json

import pytest

from bidsapp.cli.console import time_left
from bidsapp.cli.main import main


def detail_of_group(study, capsys):
    capsys.readouterr()
    assert main(["status", str(study.out), "--format", "json"]) == 0
    return json.loads(capsys.readouterr().out)[-1]["detail"]


def test_a_rerun_says_that_nothing_changed_or_what_it_redid(copy, capsys):
    assert copy.run("participant", "--participant-label", "01", "02", "--nprocs", "1") == 0
    assert "Nothing has changed." in capsys.readouterr().err
    assert detail_of_group(copy, capsys) is None
    (copy.out / "sub-01.html").unlink()
    assert copy.run("participant", "--participant-label", "01") == 0
    assert "Done now: report. The rest was up to date." in capsys.readouterr().err


def test_status_says_which_input_of_a_group_run_has_changed(copy, capsys):
    path = next(copy.out.glob("sub-02/dwi/*_qc.tsv"))
    path.write_text(path.read_text() + "\n")
    assert detail_of_group(copy, capsys) == f"Out of date: {path.name} changed. Run it again."


def test_status_says_who_has_finished_since(copy, capsys):
    next(copy.out.glob("sub-03/dwi/*_qc.tsv")).unlink()
    assert copy.run("participant", "--participant-label", "03") == 0
    [record] = copy.out.glob("records/*-group-*.json")
    content = json.loads(record.read_text())
    content["tables"]["files"] = [
        r for r in content["tables"]["files"] if "sub-03" not in r["path"]
    ]
    record.write_text(json.dumps(content))
    assert "sub-03 finished since" in detail_of_group(copy, capsys)


@pytest.mark.parametrize(
    ("elapsed_s", "percent", "said"),
    [
        (1, 10, ""),
        (10, 0, ""),
        (10, 25, "about 30 s left"),
        (60, 10, "about 9 min left"),
        (3600, 25, "about 3.0 h left"),
        (60, 100, ""),
    ],
)
def test_the_time_left_follows_the_pace_so_far(elapsed_s, percent, said):
    assert time_left(elapsed_s, percent) == said


def test_status_says_what_has_gone_since(copy, capsys):
    next(copy.out.glob("sub-03/dwi/*_desc-bundles_stats.tsv")).unlink()
    assert "sub-03_desc-bundles_stats.tsv went" in detail_of_group(copy, capsys)
