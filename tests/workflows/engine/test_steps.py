import os

import pytest

from bidsapp.inputs import files
from bidsapp.system import locks
from bidsapp.workflows.engine.steps import Step, Steps


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """Runs a finished step again, and tells whether it read its output and whether it worked."""
    step, sha256_of, events = Step("made", 1, type(None)), files.sha256_of, []
    monkeypatch.setattr(files, "sha256_of", lambda path: events.append("read") or sha256_of(path))

    def work(out):
        events.append("worked")
        out.file(tmp_path / "made.txt", "right")

    def run():
        events.clear()
        Steps(tmp_path).run(step, "sub-01", {}, [], work)
        return set(events)

    run()
    return run


def test_untouched_outputs_are_read_only_after_a_restart(rerun, monkeypatch):
    assert rerun() == set()
    monkeypatch.setattr(locks, "this_boot", lambda: b"another")
    assert rerun() == {"read"}


def test_a_change_that_keeps_the_size_and_the_date_is_noticed(rerun, tmp_path):
    path = tmp_path / "made.txt"
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:  # until the file system's clock has moved
        path.write_text("wrong")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "worked" in rerun()
    assert path.read_text() == "right"
