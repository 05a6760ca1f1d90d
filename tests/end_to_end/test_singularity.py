"""The image, alone and as the jobs of a Slurm cluster."""

import json
import os
import re
import shutil
import stat
import subprocess
from datetime import UTC

import pytest

from bidsapp.cli.main import main
from bidsapp.system import locks
from tests.end_to_end.loopback import ask, wait_for_the_queue
from tests.end_to_end.studies import FLAGS, assert_same_results
from tests.end_to_end.tools import wait_until
from tests.support import Ball, query

CACHE = "opt/voxtract/share/voxtract"


def in_image(image, *arguments):
    command = [image.apptainer, "run", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def say(capsys):
    def run(*arguments):
        capsys.readouterr()
        assert main(list(map(str, arguments))) == 0
        return capsys.readouterr().out

    return run


def states(say, out):
    rows = json.loads(say("status", out, "--format", "json"))
    return {row["name"]: row["state"] for row in rows}


def test_the_image_is_under_2_gb_and_open_to_any_user(image):
    found = {path: path.lstat() for path in image.root.rglob("*")}
    assert 500e6 < sum(one.st_size for one in found.values()) < 2e9
    ours = (path for path in found if path.is_relative_to(image.root / "opt"))
    assert [path for path in ours if not found[path].st_mode & stat.S_IROTH] == []
    user = ["--isolation", "chroot", "--user", "1234:1234"]
    assert image.buildah("run", *user, "built", "voxtract", "--version").stdout.startswith("voxt")
    assert "non-commercial" in (image.root / CACHE / "containers.md").read_text()


def test_the_installed_copy_ran_the_demo_and_kept_every_kernel(image):
    assert "Planted in the patients" in image.log and "out/group/group/report.html" in image.log
    assert "Reports of 6 participants" in image.log and "Left out" not in image.log
    package = next(image.root.glob("opt/voxtract/lib/*/site-packages"))
    declared = {
        f"{'.'.join(path.relative_to(package).with_suffix('').parts)}.{name}"
        for path in package.glob("bidsapp/**/*.py")
        for name in re.findall(r"^@kernel\ndef (\w+)", path.read_text(), re.MULTILINE)
    }
    kept = {path.name.partition("-")[0] for path in (image.root / CACHE / "kernels").iterdir()}
    assert len(declared) > 20 and declared - kept == set(), "use them in bidsapp/cli/warmup.py"


def test_an_unwritable_output_folder_is_refused_before_any_work(image, tmp_path):
    Ball.make().write(tmp_path / "bids")
    binds = ["--bind", f"{tmp_path}:/data:ro"]
    done = in_image(image, *binds, image.file, "/data/bids", "/data/out", "participant")
    assert (done.returncode, done.stderr.count("\n")) == (73, 1)
    assert "Cannot write to /data/out" in done.stderr


def test_the_users_own_numpy_reaches_neither_the_job_nor_its_workers(image, small, tmp_path):
    """The folders are mounted elsewhere too, and there is no /tmp."""
    python = next(image.root.glob("opt/voxtract/lib/python*")).name
    for place in ("mine", f".local/lib/{python}/site-packages"):
        (tmp_path / "home" / place).mkdir(parents=True)
        (tmp_path / "home" / place / "numpy.py").write_text("raise SystemExit('my own numpy')")
    out = small.without(tmp_path / "out", "sub-0[12].html")
    mounts = [f"{small.bids}:/data:ro", f"{out}:/out", f"{tmp_path}/home:/me:ro"]
    setup = [*(f"--bind={bind}" for bind in mounts), "--env=HOME=/me", "--env=PYTHONPATH=/me/mine"]
    flags = [*FLAGS["participant"], "--nprocs", 2, "--mem-mb", 4000]
    done = in_image(image, *setup, image.file, "/data", "/out", "participant", *flags)
    assert done.returncode == 0 and "runs again" not in done.stderr, done.stderr
    assert_same_results(out, small.out)


def test_a_study_on_slurm_in_the_image_gives_the_results_of_a_local_run(
    image, small, slurm, say, tmp_path, monkeypatch
):
    bids, out = tmp_path / "it's $HOME" / "bids", tmp_path / "it's $HOME" / "résultats"
    shutil.copytree(small.bids, bids)
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    monkeypatch.setenv("VOXTRACT_CACHE", str(tmp_path / "scratch" / "cache"))
    monkeypatch.setenv("PATH", f"{image.apptainer.parent}{os.pathsep}{os.environ['PATH']}")
    call = ["slurm", bids, out, *FLAGS["participant"], "--alpha", 0.5, "--submit"]

    logged = say(*call, "--image", image.file)
    assert logged.count("an array of 2,") == 2 and logged.count("Submitted") == 4
    assert "nothing to submit" in say(*call, "--image", image.file)
    assert states(say, out)["sub-02"] == states(say, out)["group"] == "queued"
    wait_until(lambda: states(say, out)["sub-01"] != "queued", "the first task")
    assert states(say, out)["sub-01"] == "running"
    wait_for_the_queue()
    logs = "".join(path.read_text() for path in out.glob("slurm/*/logs/*"))
    assert list(states(say, out).values()) == ["done"] * 5, logs
    assert_same_results(out, small.out)
    assert query(out, "select distinct n from tests where analysis = 'vba'") == [{"n": 4}]
    assert query(out, "from region_tests where atlas = 'JHU'")
    assert [path.name for path in (tmp_path / "scratch").rglob("kernels/*")] == []
    assert not list((tmp_path / "scratch").rglob("*.npz"))

    jobs = query(out, "from runs join parameters p using (run_id) where p.name = 'slurm_job'")
    assert len({row["value"] for row in jobs if row["level"] == "registration"}) == 2
    group_started = next(row["started"] for row in jobs if row["level"] == "group")
    warps = [path.stat().st_mtime for path in out.glob("tpl-*/xfm/*.gz")]
    assert len(warps) == 4 and max(warps) < group_started.replace(tzinfo=UTC).timestamp()
    assert "nothing to submit" in say(*call, "--image", image.file)


def test_a_cancelled_task_is_recorded_and_it_alone_is_submitted_again(small, slurm, say, tmp_path):
    out = small.without(tmp_path / "out", "sub-03.html", "sub-03/dwi/*space-*_dwimap.*")
    call = ["slurm", small.bids, out, *FLAGS["participant"], "--levels", "participant", "--submit"]
    with locks.holding(out, "step/sub-03/standard-maps", "it"):  # so the task cannot end first
        assert "3 done, 0 in the queue, 1 to run" in say(*call)
        wait_until(lambda: states(say, out)["sub-03"] == "running", "the task")
        ask("scancel", "--name", "voxtract-participants")
        wait_for_the_queue()
    assert "Interrupted" in say("status", out) and states(say, out)["sub-03"] == "failed"
    assert "3 done, 0 in the queue, 1 to run" in say(*call)
    wait_for_the_queue()
    assert (out / "slurm/002/participants.txt").read_text() == "sub-03\n"
    assert_same_results(out, small.out)


def test_a_task_that_is_held_after_a_requeue_is_not_submitted_again(slurm, tmp_path, capsys):
    Ball.make().write(tmp_path / "bids")
    call = ["slurm", str(tmp_path / "bids"), str(tmp_path / "out"), "--levels", "participant"]
    with locks.holding(tmp_path / "out", "participant/sub-01", "it"):  # so the task cannot end
        assert main([*call, "--submit"]) == 0
        wait_until(lambda: ask("squeue", "-ho", "%T") == ["RUNNING"], "the task")
        ask("scontrol", "requeuehold", "State=SpecialExit", *ask("squeue", "-ho", "%A"))
        wait_until(lambda: ask("squeue", "-ho", "%T") not in (["RUNNING"], ["COMPLETING"]), "it")
    capsys.readouterr()
    assert main(call) == 0
    printed = capsys.readouterr()
    assert "1 in the queue, 0 to run" in printed.out and "scontrol release" in printed.err
