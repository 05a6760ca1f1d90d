import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import query

ROOT = Path(__file__).resolve().parents[2]
UV = str(Path(sys.executable).with_name("uv"))


def wheel(folder):
    subprocess.run([UV, "build", "--quiet", "--wheel", "--out-dir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize(
    "source", [wheel, lambda folder: f"git+{ROOT.as_uri()}"], ids=["wheel", "git"]
)
def test_an_installed_copy_runs_the_demo_outside_the_checkout(source, tmp_path):
    venv = tmp_path / "venv"
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    # uv fetches the libraries in seconds; pip then finds them there, and installs voxtract.
    libraries = [UV, "pip", "install", "--quiet", "--compile-bytecode", "--python", venv]
    subprocess.run([*libraries, "-r", ROOT / "requirements.lock"], check=True)
    subprocess.run([venv / "bin/pip", "install", "--quiet", source(tmp_path)], check=True)

    environment = {"PATH": os.defpath, "HOME": str(tmp_path), "LANG": "C.UTF-8"}
    command = [venv / "bin/voxtract", "demo", "demo", "--group-size", "4"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert Path(done.stdout.split("Report: ")[-1].strip()).is_file()
    assert query(tmp_path / "demo/out", "select distinct n from tests") == [{"n": 8}]
