import json
import subprocess
import sys
from pathlib import Path

from bidsapp.cli.main import main


def validated(folder):
    command = [Path(sys.executable).with_name("bids-validator-deno"), folder, "--json"]
    found = json.loads(subprocess.run(command, capture_output=True).stdout)
    issues = found["issues"]["issues"]
    errors = {(one["code"], one.get("location")) for one in issues if one["severity"] == "error"}
    return errors, found["summary"]


def test_the_outputs_pass_the_bids_validator_as_a_derivative(copy):
    assert main(["slurm", str(copy.bids), str(copy.out), "--name", "b", "--group-cpus", "1"]) == 0
    errors, summary = validated(copy.out)
    assert errors == set() and summary["dataProcessed"] and len(summary["subjects"]) == 8

    (copy.out / "sub-02/dwi/sub-02_desc-preproc_dwi.json").write_text("{}")
    assert {place.split("_")[0][-6:] for _, place in validated(copy.out)[0]} == {"sub-02"}
