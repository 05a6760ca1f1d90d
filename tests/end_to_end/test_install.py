import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import Ball

ROOT = Path(__file__).resolve().parents[2]
UV = str(Path(sys.executable).with_name("uv"))


def installed_files(folder):
    return {
        path.relative_to(folder)
        for path in (folder / "bidsapp").rglob("*")
        if path.suffix != ".pyc"
    }


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    """A new environment with the wheel in it."""
    folder = tmp_path_factory.mktemp("installed")
    subprocess.run([UV, "build", "--quiet", "--wheel", "--out-dir", folder, ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    # uv fetches the libraries in seconds; pip then finds them there, and installs voxtract.
    libraries = [UV, "pip", "install", "--quiet", "--python", folder / "venv"]
    subprocess.run([*libraries, "-r", ROOT / "requirements.lock"], check=True)
    pip = [folder / "venv/bin/pip", "install", "--quiet"]
    subprocess.run([*pip, next(folder.glob("*.whl"))], check=True)
    return folder / "venv"


def test_an_installed_copy_runs_outside_the_checkout(venv, tmp_path):
    """The image's tests take an installed copy through the demonstration and both levels."""
    Ball.make().write(tmp_path / "bids")
    environment = {"PATH": os.defpath, "HOME": str(tmp_path), "LANG": "C.UTF-8"}
    command = [venv / "bin/voxtract", "bids", "out", "participant", "--dry-run"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "12 × b 1000" in done.stdout


def test_an_install_from_git_holds_the_same_files(venv, tmp_path):
    pip = [venv / "bin/pip", "install", "--quiet", "--no-deps", "--target", tmp_path]
    subprocess.run([*pip, f"git+{ROOT.as_uri()}"], check=True)
    from_wheel = installed_files(next(venv.glob("lib/python*/site-packages")))
    assert installed_files(tmp_path) == from_wheel and len(from_wheel) > 100
    assert (tmp_path / "bin/voxtract").is_file()
