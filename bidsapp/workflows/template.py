"""The common space of a group run: a study template, or standard space itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp import progress, threads
from bidsapp.errors import VoxtractError
from bidsapp.image import Image
from bidsapp.inputs.nifti import read_image
from bidsapp.inputs.transforms import read_positions
from bidsapp.methods.space import registration
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.space.warp import fit_affine
from bidsapp.outputs.names import SPACE, ScanFiles, TemplateFiles
from bidsapp.outputs.writer import Writer
from bidsapp.source import Source
from bidsapp.workflows import derivatives, standard_space, workers
from bidsapp.workflows.job import Job
from bidsapp.workflows.steps import Step, Steps, digest

TEMPLATE = Step("template", 1, type(None))
INITIAL = Step("initial-template", 1, type(None))
REGISTER = Step("template-registration", 1, list[str])
_REGISTRATION_MB = 900
_LEAST_COVERED = 0.5  # of the participants, for a voxel to enter the mean
METHODS = {
    "study": (
        "The FA maps in standard space were averaged into a study template, and each "
        "participant's FA was registered again, to that template."
    ),
    "standard": f"Participants were compared in {SPACE}, with no study template.",
}


@dataclass(frozen=True)
class CommonSpace:
    """The participants' mean FA on the standard grid, and the warp that brings each one there."""

    mean_fa: Path
    warps: dict[Source, Path]
    methods: str


def common_space(job: Job, scans: Sequence[ScanFiles], kind: str) -> CommonSpace:
    """It depends on the scans alone, so a new model on the same people repeats no registration."""
    scans = sorted(scans, key=lambda files: str(files.source))
    inputs = [path for files in scans for path in _inputs(files)]
    key = digest([kind, TEMPLATE.version, [(path.name, job.steps.sha256(path)) for path in inputs]])
    template = TemplateFiles(job.request.root, f"study{key[:10]}")
    warps = [template.warp(s.source) if kind == "study" else s.to_standard for s in scans]

    def build(out: Writer) -> None:
        if kind == "study":
            _register_all(job, template, scans, out)
        _write_mean(template.fa, scans, warps, out)

    job.steps.run(TEMPLATE, template.folder.name, {"template": kind}, inputs, build)
    sources = [files.source for files in scans]
    return CommonSpace(template.fa, dict(zip(sources, warps, strict=True)), METHODS[kind])


def _inputs(files: ScanFiles) -> list[Path]:
    return [files.native("fa"), files.mask, files.to_standard]


def _write_mean(path: Path, scans: Sequence[ScanFiles], warps: Sequence[Path], out: Writer) -> None:
    """Each voxel is the mean of those who cover it, and 0 where under half of them do."""

    def moved(index: int) -> np.ndarray:
        [fa] = derivatives.read_maps(scans[index], ["fa"])
        return sample(fa, read_positions(warps[index]).data)

    total, count = np.zeros((2, *standard_space.GRID.shape))
    for fa in threads.stream(moved, range(len(scans))):
        total += np.nan_to_num(fa)
        count += np.isfinite(fa)
    mean = total / np.where(count >= _LEAST_COVERED * len(scans), count, np.inf)
    sidecar = {"Description": "Mean FA", "Scans": [str(files.source) for files in scans]}
    out.image(path, Image(mean, standard_space.GRID.affine), sidecar)


def _register_all(
    job: Job, template: TemplateFiles, scans: Sequence[ScanFiles], out: Writer
) -> None:
    inputs = [path for files in scans for path in _inputs(files)]
    average = partial(
        _write_mean, template.initial_fa, scans, [files.to_standard for files in scans]
    )
    job.steps.run(INITIAL, template.folder.name, {}, inputs, average)
    items = [(str(files.source), files) for files in scans]
    memory = job.request.settings.resources.mem_mb
    with progress.task("Study template", len(scans)) as advance:
        for who, outcome in workers.side_by_side(
            partial(_register, template), items, _REGISTRATION_MB, memory
        ):
            if isinstance(outcome, VoxtractError):
                raise type(outcome)(f"{who}: {outcome}")
            out.written += [template.root / name for name in outcome]
            advance(1)


def _register(template: TemplateFiles, files: ScanFiles) -> list[str]:
    def work(out: Writer) -> list[str]:
        target, earlier = read_image(template.initial_fa), read_positions(files.to_standard)
        [fa] = derivatives.read_maps(files, ["fa"])
        brain = (target.data > 0) & np.isfinite(sample(fa, earlier.data))
        affine = fit_affine(target.grid.points(brain), earlier.data[brain])
        positions = registration.refine(target, fa, affine).positions(target.grid)
        description = "ITK displacement field that resamples the scan into the study template."
        out.displacement(template.warp(files.source), positions, {"Description": description})
        return [path.relative_to(template.root).as_posix() for path in out.written]

    owner = f"{template.folder.name}/{files.source}"
    return Steps(template.root).run(
        REGISTER, owner, {}, [template.initial_fa, *_inputs(files)], work
    )
