import re

import pytest

from bidsapp.cli.main import main


@pytest.mark.long
@pytest.mark.parametrize("preset", ["asymmetry", "tbss"])
def test_a_demo_finds_what_it_planted(preset, tmp_path, capsys):
    assert main(["demo", str(tmp_path), "--preset", preset]) == 0
    [mm] = re.findall(r"the nearest cluster peaks (\d+) mm", capsys.readouterr().out)
    assert int(mm) <= 10
