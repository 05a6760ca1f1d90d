import errno
import fcntl
import os
import subprocess
import sys
import threading
import time

import pytest

from bidsapp import messages
from bidsapp.errors import BadDataError, VoxtractError
from bidsapp.system import atomic, locks
from bidsapp.workflows.engine.steps import Step, Steps

HOLD = """
import sys, pathlib
from bidsapp.system import locks
with locks.holding(pathlib.Path(sys.argv[1]), "a", "a"):
    print(flush=True)
    input()
"""
COUNT = """
import os, sys, pathlib
from bidsapp.system import locks
root = pathlib.Path(sys.argv[1])
for turn in range(40):
    with locks.holding(root, "a", "a"):
        seen = int((root / "count").read_text())
        (root / "count").write_text(str(seen + 1))
        if turn == 39:
            os._exit(0)
"""


def test_holders_take_turns_though_each_dies_with_the_lock(tmp_path):
    (tmp_path / "count").write_text("0")
    jobs = [subprocess.Popen([sys.executable, "-c", COUNT, tmp_path]) for _ in range(8)]
    assert [job.wait() for job in jobs] == [0] * 8
    assert (tmp_path / "count").read_text() == "320"


def test_on_one_machine_a_lock_lives_exactly_as_long_as_its_holder(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], **pipes) as job:
        job.stdout.readline()
        os.utime(next(tmp_path.glob("locks/a/*")), (0, 0))
        assert list(locks.holders(tmp_path).values()) == ["a"]
        os.utime(next(tmp_path.glob("locks/a/*")))
        job.kill()
    assert locks.holders(tmp_path) == {}


def test_a_holder_on_another_machine_is_waited_for_until_its_claim_is_old(tmp_path):
    claim = tmp_path / "locks/a/theirs"
    claim.parent.mkdir(parents=True)
    claim.write_text('{"format_version": 1, "boot_id": "another"}\n')
    waits = []

    def age(message):
        waits.append(message.code)
        os.utime(claim, (0, time.time() - len(waits) * 0.4 * locks.EXPIRY_S))

    with messages.listening(age), locks.holding(tmp_path, "a", "a") as token:
        assert waits == ["step-waiting"] * 3 and locks.holders(tmp_path) == {token: "a"}
    assert not list(tmp_path.glob("locks/*"))


def test_without_flock_a_holder_keeps_its_claim_young(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(locks, "_RENEWAL_S", 0.01)
    with locks.holding(tmp_path, "a", "a") as token:
        claim = tmp_path / "locks/a" / token
        os.utime(claim, (0, 0))
        for _ in range(6000):
            if claim.stat().st_mtime:
                break
            time.sleep(0.01)
        assert locks.holders(tmp_path) == {token: "a"}


def test_a_job_that_lost_its_lock_replaces_no_file(tmp_path):
    (tmp_path / "result").write_text("theirs")
    with locks.holding(tmp_path, "a", "a") as token:
        (tmp_path / "locks/a" / token).unlink()
        with pytest.raises(VoxtractError, match="was taken from this job"):
            atomic.write(tmp_path / "result", "ours")
    assert (tmp_path / "result").read_text() == "theirs"


def test_a_step_that_two_jobs_need_runs_once(tmp_path):
    step, began, waiting, runs = Step("shared", 1, int), threading.Event(), threading.Event(), []

    def work(out):
        runs.append(1)
        began.set()
        waiting.wait(60)
        return 7

    first = threading.Thread(target=Steps(tmp_path).run, args=(step, "tpl", {}, [], work))
    first.start()
    began.wait(60)
    with messages.listening(lambda message: waiting.set()):
        assert Steps(tmp_path).run(step, "tpl", {}, [], work) == 7
    first.join()
    assert runs == [1]


def test_a_step_whose_input_changes_under_it_leaves_no_result(tmp_path):
    step, path = Step("reader", 1, type(None)), tmp_path / "input"
    path.write_text("one")
    Steps(tmp_path).run(step, "same", {}, [path], lambda out: atomic.write(path, "one"))
    with pytest.raises(BadDataError, match="input changed while this run was using it"):
        Steps(tmp_path).run(step, "other", {}, [path], lambda out: atomic.write(path, "two"))
    assert [Steps(tmp_path).has_run(step, owner) for owner in ("same", "other")] == [True, False]
