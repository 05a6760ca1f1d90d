import json
import shlex
import subprocess
import sys
from pathlib import Path

from bidsapp.cli import levels
from bidsapp.cli.descriptor import descriptor
from bidsapp.settings.levels import OPTIONS
from bidsapp.workflows.commands.levels import read_settings

PATH = Path(__file__).parents[2] / "schema/boutiques.json"


def bosh(*arguments):
    command = [Path(sys.executable).with_name("bosh"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_descriptor_is_current_valid_and_has_every_setting():
    assert PATH.read_text("utf-8") == descriptor(), "run make docs"
    assert bosh("validate", PATH).strip() == "OK"
    assert {item["id"] for item in json.loads(descriptor())["inputs"]} > {o.name for o in OPTIONS}


def test_the_command_that_boutiques_makes_means_what_was_asked(tmp_path):
    asked = {"bids_dir": "my bids", "output_dir": "out", "level": "group", "model": "group + age"}
    asked |= {"metrics": ["fa", "ear"], "permutations": 99, "alpha": 0.01, "fix_gradients": True}
    (tmp_path / "asked.json").write_text(json.dumps(asked))
    printed = bosh("exec", "simulate", PATH, "-i", tmp_path / "asked.json")
    program, *words = shlex.split(printed.strip().splitlines()[-1])
    given = levels.parser().values(words)
    places = [given.pop(name) for name in ("bids_dir", "output_dir", "level")]
    assert [program, *places] == ["voxtract", "my bids", "out", "group"]
    assert read_settings(given) == read_settings(dict(list(asked.items())[3:]))
