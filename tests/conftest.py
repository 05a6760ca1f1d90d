import fcntl
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from bidsapp import messages
from bidsapp.system.folders import cache_folder
from bidsapp.system.runtime import library_environment

os.environ.update(library_environment())

from bidsapp.cli.main import main


def pytest_sessionstart():
    cache_folder()  # settled now, before a test gives its jobs another


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under xdist, keep together the tests of a slow fixture, so that it is made once."""
    for test in items:
        uses = {*test.fixturenames}
        if test.path.parent.name == "end_to_end":
            test.add_marker(pytest.mark.slow)
        if uses & {"real", "planted"}:
            test.add_marker(pytest.mark.xdist_group("studies"))
        elif "simulated" in uses:
            test.add_marker(pytest.mark.xdist_group("simulated"))
        elif uses & {"small", "image"}:
            test.add_marker(pytest.mark.xdist_group("faults"))
        else:
            test.add_marker(pytest.mark.xdist_group(test.path.stem))


@dataclass
class Study:
    bids: Path
    out: Path

    def run(self, *arguments):
        return main([str(self.bids), str(self.out), *arguments])


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Four controls and four patients with a strong effect, through both levels. Only read it.

    The processes of a run share it. So do the runs that name one VOXTRACT_TEST_STUDY, as CI's do.
    """
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = Path(os.environ.get("VOXTRACT_TEST_STUDY", base / "study"))
    folder.mkdir(exist_ok=True)
    made = Study(folder / "bids", folder / "out")
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (made.out / "group/group/report.html").exists():
            size = "--controls 4 --patients 4 --voxel-mm 3.5 --directions 12"
            effect = "--effect-size 80 --effect-radius 14"
            assert main(["simulate", str(made.bids), *size.split(), *effect.split()]) == 0
            assert made.run("participant") == 0
            assert made.run("group") == 0
    return made


@pytest.fixture
def copy(study, tmp_path):
    """The same study, moved elsewhere and free to change."""
    moved = Study(tmp_path / "it's moved" / "bids", tmp_path / "it's moved" / "résultats")
    shutil.copytree(study.bids, moved.bids)
    shutil.copytree(study.out, moved.out)
    return moved


@pytest.fixture
def logged():
    """The messages that are sent during the test."""
    heard = []
    with messages.listening(heard.append):
        yield heard
