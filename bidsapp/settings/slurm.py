"""The settings of `voxtract slurm`, besides those of the two levels that it passes on."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsapp.settings.levels import LEVELS
from bidsapp.settings.options import number, option, path


def _directive(given: Any) -> str:
    if not re.fullmatch(r"[a-z][a-z-]*(=[^\"\\\x00-\x1f]+)?", str(given)):
        raise ValueError("an option of sbatch without its dashes, as in partition=short")
    return str(given)


@dataclass(frozen=True)
class Slurm:
    """Slurm. Here --nprocs and --mem-mb are those of each participant's task."""

    submit: bool = option(False, "Submit the jobs, besides writing their scripts.")
    image: Path | None = option(
        None,
        "Run the jobs in this image, with apptainer or singularity. Default: the voxtract that "
        "writes the scripts, in its image if it is in one.",
        convert=path,
        metavar="FILE",
    )
    levels: tuple[str, ...] = option(LEVELS, "Levels to run.", many=True, choices=LEVELS)
    sbatch: tuple[str, ...] = option(
        (),
        "Options of sbatch for every job, without their dashes, as in partition=short account=lab.",
        convert=_directive,
        many=True,
        metavar="OPTION",
    )
    array_limit: int | None = option(
        None,
        "Most tasks in an array. With more participants, each task takes several. Default: the "
        "cluster's limit, or 1000 where Slurm cannot be asked.",
        convert=number(1, whole=True),
        metavar="N",
    )
    max_running: int | None = option(
        None,
        "Most tasks of an array that run at once. Default: no limit.",
        convert=number(1, whole=True),
        metavar="N",
    )
    time_factor: float = option(
        4.0,
        "Ask for this many times the expected time, and ten minutes more.",
        convert=number(0.1, 1000),
        metavar="X",
    )
    group_cpus: int | None = option(
        None,
        "CPUs of the group job. Default: 8, or those of the largest node if it has fewer.",
        convert=number(1, whole=True),
        metavar="N",
    )
    group_mem_mb: int | None = option(
        None,
        "Memory of the group job. Default: from the size of the study.",
        convert=number(1, whole=True),
        metavar="MB",
    )
