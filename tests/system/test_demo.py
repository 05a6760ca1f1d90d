import re

import pytest

from bidsapp.cli.main import main
from tests.support import query


@pytest.mark.long
@pytest.mark.parametrize("preset", ["asymmetry", "tbss"])
def test_a_demo_finds_what_it_planted_and_does_not_doubt_its_cause(preset, tmp_path, capsys):
    assert main(["demo", str(tmp_path), "--preset", preset]) == 0
    [mm] = re.findall(r"the nearest cluster peaks (\d+) mm", capsys.readouterr().out)
    assert int(mm) <= 10
    doubts = query(tmp_path / "out", "from cluster_checks where verdict = 'doubt'")
    assert not {"misregistration", "volume"} & {row["check_name"] for row in doubts}
