"""The scripts, with stand-ins for Slurm's commands. The system tests use the real ones."""

import itertools
import json
import os
import re
import shlex
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from bidsapp.cli import levels
from bidsapp.cli.main import main
from bidsapp.outputs.provenance.records import Record
from bidsapp.system import locks
from bidsapp.workflows.commands.levels import read_settings
from tests import manual
from tests.support import Ball


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Puts a shell script on a PATH that has no Slurm."""
    folder = tmp_path / "bin"
    folder.mkdir()
    for name in ("bash", "sed", "cut", "dirname", "mkdir"):
        (folder / name).symlink_to(shutil.which(name))
    monkeypatch.setenv("PATH", str(folder))

    def put(name, script):
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)

    return put


@pytest.fixture
def balls(tmp_path, program):
    bids = tmp_path / "it's `here`" / "bids"
    for n in range(1, 8):
        Ball.make(shape=(4, 4, 4)).write(bids, f"sub-{n:02}")
    rows = (f"sub-{n:02}\t{'ab'[n % 2]}\t{20 + n}\n" for n in range(1, 8))
    (bids / "participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))
    return bids, bids.with_name("out $HOME")


def arrange(bids, out, *flags):
    """The new batch's folder, or None."""
    before = set(out.glob("slurm/*"))
    assert main(["slurm", str(bids), str(out), *map(str, flags)]) == 0
    return next(iter(set(out.glob("slurm/*")) - before), None)


def directives(script):
    return dict(re.findall(r"^#SBATCH --([\w-]+)=(.*)", script.read_text(), re.MULTILINE))


def jobs(batch):
    """The stages, with the participants of those that are arrays."""
    stages = json.loads((batch / "batch.json").read_text())["stages"] if batch else []
    return {stage["name"]: [who for task in stage["tasks"] for who in task] for stage in stages}


@pytest.mark.parametrize(
    "config", ["MaxArraySize = 3", "SchedulerParameters = a,max_array_tasks=3", "MaxJobCount = 8"]
)
def test_an_array_keeps_to_the_clusters_limit_and_holds_everyone_once(balls, program, config):
    program("scontrol", f"echo 'MaxArraySize = 1001'; echo '{config}'")
    batch = arrange(*balls, "--max-running", 2, "--exclude", "02")
    for stage in ("participants", "registrations"):
        assert directives(batch / f"{stage}.sbatch")["array"] == "0-2%2"
        tasks = (batch / f"{stage}.txt").read_text().splitlines()
        assert tasks == ["sub-01 sub-03", "sub-04 sub-05", "sub-06 sub-07"]


def test_time_and_memory_follow_the_data(balls):
    def asked(stage, *flags):
        found = directives(arrange(*balls, *flags) / f"{stage}.sbatch")
        hours, minutes, _ = map(int, found["time"].split(":"))
        return 60 * hours + minutes, int(found["mem"].removesuffix("M"))

    small, packed = asked("participants"), asked("participants", "--array-limit", 1)
    assert packed[0] > 2 * small[0] and packed[1] == small[1]
    assert asked("group", "--permutations", 100_000)[0] > 3 * asked("group")[0]
    path = balls[0] / "sub-03/dwi/sub-03_dwi.nii.gz"
    large = np.zeros((140, 140, 90, 100), np.uint8)
    nib.save(nib.Nifti1Image(large, np.eye(4)), path)
    minutes, mb = asked("participants")
    assert minutes > small[0] + 10 and mb > 2500  # such a scan was measured at 2.0 GB
    assert asked("participants", "--mem-mb", 777)[1] == 777


def test_a_script_hands_on_every_setting_and_users_text_stays_text(balls, program, tmp_path):
    bids, out = balls
    program("singularity", r"""printf '%s\0' "$@" """)
    (tmp_path / "a.sif").touch()
    (tmp_path / "a.toml").write_text('fit = "ols"\nfwhm = 4\nfix-gradients = true')
    own = [
        "--model",
        "group + age",
        "--reference=-$(false) 'a\"\n#SBATCH",
        "--metrics",
        "ear",
        "fa",
    ]
    more = ["--config", tmp_path / "a.toml", "--image", tmp_path / "a.sif", "--array-limit", 4]
    batch = arrange(bids, out, *own, *more, "--sbatch", "partition=short", "comment=a b")
    assert directives(batch / "group.sbatch")["comment"] == '"a b"'

    def run(stage):
        environment = os.environ | {"SLURM_ARRAY_TASK_ID": "1"}
        done = subprocess.run(
            ["bash", f"{stage}.sbatch"], cwd=batch, env=environment, capture_output=True, check=True
        )
        words = done.stdout.decode().split("\0")[:-1]
        assert {f"{bids}:{bids}:ro", f"{out}:{out}"} < set(words)
        given = levels.parser().values(words[words.index(str(tmp_path / "a.sif")) + 2 :])
        assert (given.pop("bids_dir"), given.pop("output_dir")) == (str(bids), str(out))
        return given.pop("level"), read_settings(given)[0]

    level, settings = run("participants")
    assert level == "participant" and settings.selection.participant_label == ("sub-03", "sub-04")
    assert settings.tensor.fit == "ols" and settings.preprocessing.fix_gradients
    level, settings = run("group")
    assert (level, settings.vba.fwhm, settings.scope.metrics) == ("group", 4, ("ear", "fa"))
    assert settings.model.reference == "-$(false) 'a\"\n#SBATCH"


def in_image(balls, program, *flags, **environment):
    """What the group job hands to Apptainer: its own flags, then the command; and the log."""
    program("apptainer", r"""printf '%s\0' "$@" """)
    image = balls[0].with_name("a.sif")
    image.touch()
    done = subprocess.run(
        ["bash", "group.sbatch"],
        cwd=arrange(*balls, "--image", image, *flags),
        env={"PATH": os.environ["PATH"], **environment},
        capture_output=True,
        text=True,
        check=True,
    )
    words = done.stdout.split("\0")[:-1]
    return words[: words.index(str(image))], words[words.index(str(image)) + 1 :], done.stderr


def test_an_image_is_never_started_through_its_runscript_which_evaluates_arguments(balls, program):
    own, command, _ = in_image(balls, program, "--model", "group + `age`")
    assert (own[0], command[0]) == ("exec", "voxtract") and "group + `age`" in command
    for page in manual.PAGES:
        assert not re.search("(apptainer|singularity) run ", page.read_text("utf-8")), page


def test_the_image_gets_the_jobs_temporary_folder_and_our_variables(balls, program, tmp_path):
    scratch, cache = tmp_path / "job 7", tmp_path / "new" / "cache"
    given = {"TMPDIR": str(scratch), "VOXTRACT_CACHE": str(cache), "VOXTRACT_DEBUG": "1"}
    own, _, log = in_image(balls, program, **given, PYTHONPATH="mine")
    pairs = set(itertools.pairwise(own))
    assert {("--env", f"{name}={value}") for name, value in given.items()} < pairs
    assert {("--bind", f"{path}:{path}") for path in (scratch, cache)} < pairs and cache.is_dir()
    assert "PYTHONPATH" not in str(own) and not log
    own, _, log = in_image(balls, program, TMPDIR=str(tmp_path / "a,$b"))
    assert "TMPDIR" not in str(own) and "TMPDIR cannot be passed" in log


def test_a_wrong_model_and_a_dry_run_write_no_script(balls, capsys):
    bids, out = balls
    assert arrange(bids, out, "--dry-run") is None and not out.exists()
    assert "7 to run" in capsys.readouterr().out
    assert main(["slurm", str(bids), str(out), "--model", "Age"]) == 64
    assert "Did you mean 'age'?" in capsys.readouterr().err and not list(out.glob("slurm/*"))


def test_slurms_absence_and_its_refusal_are_explained(balls, program, capsys):
    call = ["slurm", *map(str, balls), "--submit"]
    assert main(call) == 66 and "submit.sh" in capsys.readouterr().err
    program("sbatch", "echo 'sbatch: error: Invalid account' >&2; exit 1")
    program("sinfo", "echo 'Unable to contact' >&2; exit 1")
    assert main(call) == 1
    warning, *_, error = [line for line in capsys.readouterr().err.splitlines() if "Slurm" in line]
    assert "guessed" in warning and "Invalid account" in error


def test_what_is_queued_is_waited_for_and_not_submitted_again(balls, program, tmp_path):
    first = arrange(*balls, "--participant-label", "01", "02", "03", "--levels", "participant")
    (tmp_path / "queue").write_text(
        f"voxtract-participants|41|0|RUNNING|None|{first}\n"
        f"voxtract-participants|41|1|FAILED|NonZeroExitCode|{first}\n"
        f"voxtract-participants|41|2|PENDING|Resources|{first}\n"
        f"voxtract-participants|99|1|RUNNING|None|{tmp_path}/another/study\n"
    )
    program("squeue", f"sed '' {tmp_path}/queue")
    program("sbatch", f'echo "$@" >> {tmp_path}/calls; echo "$(sed -n \'$=\' {tmp_path}/calls);x"')
    second = arrange(*balls, "--submit")
    assert jobs(second)["participants"] == ["sub-02", "sub-04", "sub-05", "sub-06", "sub-07"]
    waits = re.findall(r"--dependency=(\S+)", (tmp_path / "calls").read_text())
    assert waits == ["afterany:41", "afterany:1", "afterok:2", "afterany:3"]
    assert len(jobs(arrange(*balls, "--fit", "ols"))["participants"]) == 7


def test_a_refused_group_job_is_all_that_is_submitted_again(balls, program):
    first = arrange(*balls, "--array-limit", 1)
    lines = ["participants|1|0", "template|2|N/A", "registrations|3|0"]
    lines = [f"voxtract-{line}|PENDING|None|{first}" for line in lines]
    program("squeue", "\n".join(f"echo {shlex.quote(line)}" for line in lines))
    assert jobs(arrange(*balls, "--group-mem-mb", 900)) == {"group": []}


@pytest.mark.slow
def test_only_what_is_missing_is_arranged(copy, program):
    def needed(*flags):
        return jobs(arrange(copy.bids, copy.out, *flags))

    assert needed() == needed("--nprocs", 4) == {}
    assert needed("--fwhm", 4) == {"group": []}
    assert len(needed("--fit", "ols")["participants"]) == 8
    assert len(needed("--exclude", "08")["registrations"]) == 7
    other = arrange(copy.bids, copy.out, "--fit", "ols")
    program("squeue", f'echo "voxtract-participants|41|6|PENDING|None|{other}"')
    assert needed()["participants"] == ["sub-07"]
    program("squeue", "")
    next(copy.out.glob("tpl-*/xfm/sub-05*.gz")).unlink()
    assert needed() == {"template": [], "registrations": ["sub-05"], "group": []}

    (copy.bids / "sub-02/dwi/sub-02_dwi.bval").write_text("0" + " 1250" * 12)
    (copy.out / "sub-04/dwi/sub-04_desc-brain_mask.nii.gz").write_text("cut")
    Ball.make().write(copy.bids, "sub-06_run-2")
    Ball.make().write(copy.bids, "sub-09")
    assert needed()["participants"] == ["sub-02", "sub-04", "sub-06", "sub-09"]


def test_status_tells_every_state_apart(copy, program, capsys):
    def record(who, **fields):
        made = Record("participant", None, who, "voxtract", **fields)
        if made.status == "failed":
            made.add("messages", severity="error", text="Cut short.")
        made.save(copy.out)

    record("sub-01", status="failed")
    record("sub-02")
    shutil.rmtree(copy.out / "sub-04")
    for who in ("sub-09", "sub-10"):
        Ball.make().write(copy.bids, who)
    batch = arrange(copy.bids, copy.out, "--participant-label", "10", "--levels", "participant")
    program("squeue", f'echo "voxtract-participants|41|0|PENDING|None|{batch}"')
    with locks.holding(copy.out, "participant/sub-03", "") as token:
        record("sub-03", token=token)
        capsys.readouterr()
        assert main(["status", str(copy.out), "--format", "json"]) == 0
        rows = {row["name"]: row for row in json.loads(capsys.readouterr().out)}
    states = ["failed", "failed", "running", "not started", *["done"] * 4, "not started", "queued"]
    assert [row["state"] for row in rows.values()] == [*states, "done"]
    assert rows["sub-01"]["detail"] == "Cut short." and "Killed" in rows["sub-02"]["detail"]

    shutil.rmtree(copy.bids)
    assert main(["status", str(copy.out)]) == 0
    printed = capsys.readouterr()
    assert "--bids-dir" in printed.err and "4 done, 0 running, 1 queued, 3 failed" in printed.out
