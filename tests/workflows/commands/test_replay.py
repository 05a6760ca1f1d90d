import pytest

from bidsapp.cli.main import main
from bidsapp.settings.levels import Settings
from bidsapp.settings.presets import PRESETS
from tests.support import query


@pytest.mark.slow
def test_a_replay_gives_the_same_clusters_and_names_a_changed_input(copy, capsys):
    assert copy.run("group", "--analyses", "vba", "--metrics", "fa", "--name", "first") == 0
    [run] = query(copy.out, "from runs where name = 'first'")
    replay = ["replay", str(copy.out), run["run_id"]]
    assert main([*replay, "--nprocs", "1"]) == 0
    assert "Inputs: the same\nSoftware: the same\nResults: the same" in capsys.readouterr().out
    first, again = (
        query(copy.out, f"select * exclude (run_id, name) from clusters where name = '{name}'")
        for name in ("first", "first-replay")
    )
    assert first and first == again

    table = copy.bids / "participants.tsv"
    table.write_text(table.read_text().replace("sub-01\tcontrol", "sub-01\tpatient"))
    assert main(replay) == 1
    printed = capsys.readouterr().out
    assert f"{table} has changed" in printed and "Results: different" in printed


def test_an_unknown_run_is_refused(study, capsys):
    assert main(["replay", str(study.out), "../nothing"]) == 66
    assert "no readable record" in capsys.readouterr().err


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_fills_in_what_is_not_given(name):
    settings = Settings.from_values({"preset": name, "metrics": ["cl"], "analyses": None})
    assert settings.scope.metrics == ("cl",)
    assert settings.scope.analyses == PRESETS[name].settings["analyses"]
