"""Ask Slurm's own commands. Where they are absent, as in a container, nothing is known."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bidsapp import messages
from bidsapp.errors import MissingInputError, VoxtractError

_USUAL_ARRAY_LIMIT = 1000
_PATIENCE_S = 120
# squeue's states of a task that will not run again. Any other may, however it came to wait.
_ENDED = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "COMPLETING", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "STAGE_OUT", "TIMEOUT"),
)
_HELD = re.compile(r"hold|held|special_exit", re.IGNORECASE)  # in its state or its reason


@dataclass(frozen=True)
class Task:
    """A job, or with an `index` one task of an array. `folder` is where it runs."""

    name: str
    job: str
    index: int | None
    folder: Path
    is_held: bool


def has(command: str) -> bool:
    return shutil.which(command) is not None


def array_limit() -> int:
    """Two arrays and two more jobs wait at once, and all count towards MaxJobCount."""
    names = r"\b(MaxArraySize|max_array_tasks|MaxJobCount)\s*=\s*(\d+)"
    found = {name: int(n) for name, n in re.findall(names, _limits("scontrol", "show", "config"))}
    if "MaxJobCount" in found:
        found["MaxJobCount"] = max(1, found["MaxJobCount"] // 2 - 1)
    if not (limit := min(found.values(), default=_USUAL_ARRAY_LIMIT)):
        raise VoxtractError("This cluster allows no job arrays. Run the two levels in one job.")
    return limit


def most_cpus() -> int | None:
    """Those of the largest node."""
    counts = re.findall(r"\d+", _limits("sinfo", "-h", "-e", "-o", "%c"))
    return max(map(int, counts), default=None)


def waiting_or_running(names: list[str]) -> Iterator[Task]:
    if has("squeue"):
        which = ["--all", "--states=all", f"--name={','.join(names)}"]
        for line in _ask("squeue", "-h", "-r", *which, "-o", "%j|%F|%K|%T|%r|%Z").splitlines():
            if line.count("|") >= 5:
                name, job, index, state, reason, folder = line.split("|", 5)
                if state not in _ENDED:
                    place = int(index) if index.isdecimal() else None
                    yield Task(name, job, place, Path(folder), bool(_HELD.search(state + reason)))


def require_sbatch() -> None:
    if not has("sbatch"):
        raise MissingInputError(
            "--submit needs Slurm's sbatch, which is not on the PATH, as within a container. "
            "Leave --submit out, and run the submit.sh that is written on a login node."
        )


def submit(script: Path) -> list[str]:
    """Run a batch's submit.sh. Gives the lines that name its jobs."""
    done = subprocess.run(["bash", script], capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise VoxtractError(
            f"Slurm refused a job of {script.parent}: {' '.join(done.stderr.split())} "
            "Change --sbatch, --array-limit or the resources, and run the same command again; "
            "jobs that were accepted are not submitted twice."
        )
    return done.stdout.splitlines()


def _limits(*command: str) -> str:
    """Scripts can be written without an answer; sbatch refuses one that asks too much."""
    try:
        return _ask(*command) if has(command[0]) else ""
    except VoxtractError as error:
        messages.warn("limits-unknown", f"The cluster's limits were guessed. {error}")
        return ""


def _ask(*command: str) -> str:
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="surrogateescape", timeout=_PATIENCE_S
        )
        problem = " ".join(done.stderr.split())
    except subprocess.TimeoutExpired:
        problem = f"no answer in {_PATIENCE_S} s"
    else:
        if not done.returncode:
            return done.stdout
    raise VoxtractError(f"Slurm's {command[0]} failed ({problem}). Try again when Slurm answers.")
