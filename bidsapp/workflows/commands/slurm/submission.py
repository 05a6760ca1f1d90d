"""From a request to a folder of scripts, and on to the queue."""

import shlex
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from bidsapp import messages
from bidsapp.errors import MissingInputError
from bidsapp.outputs.derivatives import description
from bidsapp.outputs.provenance.records import container_image
from bidsapp.settings.slurm import Slurm
from bidsapp.system import locks
from bidsapp.workflows.commands.slurm import batches, planning, scheduler, scripts
from bidsapp.workflows.commands.slurm.batches import Stage
from bidsapp.workflows.engine.job import Request


def arrange(request: Request, slurm: Slurm, dry_run: bool) -> None:
    root = request.root
    if slurm.image and not slurm.image.exists():
        raise MissingInputError(f"There is no image {slurm.image}. Check --image.")
    if not slurm.image and (own := container_image()):
        slurm = replace(slurm, image=Path(own))
    if slurm.submit and not dry_run:
        scheduler.require_sbatch()
    if (root / description.BATCHES).is_dir() and not scheduler.has("squeue"):
        messages.warn(
            "queue-unknown",
            "Slurm's queue cannot be seen from here, so jobs that still wait count as missing.",
        )
    if not dry_run:
        description.describe_derivative(root, request.dataset.name, request.dataset.root)
    with nullcontext() if dry_run else locks.holding(root, "slurm", "the Slurm scripts"):
        batch, folder = planning.plan(request, slurm), batches.new_folder(root)
        texts = scripts.texts(request, slurm, batch, folder)
        for stage in batch.stages:
            messages.inform("plan", _described(stage))
        if not batch.stages:
            messages.inform("plan", "Nothing is missing, so there is nothing to submit.")
        elif not dry_run:
            scripts.write(texts, batch, folder)
            messages.inform("plan", f"Scripts and logs: {folder}")
            script = folder / "submit.sh"
            hint = f"To submit them: bash {shlex.quote(str(script))}"
            for line in scheduler.submit(script) if slurm.submit else [hint]:
                messages.inform("plan", line)


def _described(stage: Stage) -> str:
    size = f"{stage.cpus} CPU{'s' * (stage.cpus > 1)}, {stage.mb:,} MB, {stage.minutes:,} min"
    if not stage.tasks:
        return f"Job {stage.name}: {size}."
    return f"Job {stage.name}: an array of {len(stage.tasks):,}, each with {size}."
