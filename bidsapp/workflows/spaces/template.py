"""The common space of a group run: a template, or standard space itself."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from bidsapp import progress
from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image
from bidsapp.core.scan_id import ScanId
from bidsapp.core.tensor_maps import FA
from bidsapp.errors import VoxtractError
from bidsapp.inputs.images.nifti import read_image
from bidsapp.inputs.images.transforms import read_positions
from bidsapp.methods.asymmetry.mirror import mirrored, symmetrised
from bidsapp.methods.space import registration
from bidsapp.methods.space.sampling import resample, sample
from bidsapp.methods.space.smoothing import blur
from bidsapp.methods.space.warp import fit_affine
from bidsapp.outputs.derivatives.headers import MNI, TENSOR_MAP
from bidsapp.outputs.derivatives.names import SPACE, ScanFiles, TemplateFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.progress import Advance
from bidsapp.settings.levels import Settings
from bidsapp.system import atomic, threads
from bidsapp.workflows.common import derivatives, standard_space
from bidsapp.workflows.common.processed import ProcessedScan
from bidsapp.workflows.engine import costs, workers
from bidsapp.workflows.engine.stamps import digest
from bidsapp.workflows.engine.steps import Step, Steps
from bidsapp.workflows.spaces import targets

Result = TypeVar("Result")
Files = TypeVar("Files", bound=ScanFiles)
TEMPLATE = Step("template", 3, str)
INITIAL = Step("initial-template", 2, str)
REGISTER = Step("template-registration", 1, list[str])
_LEAST_COVERED = 0.5  # of the participants, for a voxel to enter the mean
_METHODS = {
    "study": (
        "The FA maps in standard space were averaged into a study template, and each "
        "participant's FA was registered again, to that template."
    ),
    "standard": f"Participants were compared in {SPACE}, with no study template.",
    "typical": (
        "Each participant's FA was registered again, to that of the most typical scan ({name}) in "
        "standard space."
    ),
    "file": "Each participant's FA was registered again, to {name}.",
}


_STANDARD_AGAIN = f"Each participant's FA was registered again, to a model of FA in {SPACE}."
_SYMMETRIC = " That target, and the mean FA, were averaged with their mirror images."


@dataclass(frozen=True)
class TemplateChoice:
    """`kind` is what --template gave. `later_visits` matter only where people have visits."""

    kind: str | Path
    is_symmetric: bool = False
    later_visits: tuple[str, ...] = ()

    @classmethod
    def of(cls, settings: Settings) -> "TemplateChoice":
        group = settings.group
        return cls(group.template, bool(settings.hypotheses.flip), group.later_visits)

    @property
    def word(self) -> str:
        return self.kind if isinstance(self.kind, str) else "file"

    def described(self, name: str, *, always_registers: bool = False) -> str:
        """`name` is that of the target."""
        again = self.word == "standard" and (self.registers or always_registers)
        first = _STANDARD_AGAIN if again else _METHODS[self.word].format(name=name)
        return first + (_SYMMETRIC if self.is_symmetric else "")

    @property
    def registers(self) -> bool:
        """If not, the participant level's warps serve."""
        return self.kind != "standard" or self.is_symmetric

    def shaped(self, image: Image) -> Image:
        return symmetrised(image) if self.is_symmetric else image


@dataclass(frozen=True)
class CommonSpace:
    """The participants' mean FA on the standard grid, and the warp that brings each one there.

    On a symmetric template, a scan's warp read backwards is that of its mirror image. So those
    that are `mirrored` need no registration of their own.
    """

    files: TemplateFiles
    choice: TemplateChoice
    scans: list[ProcessedScan]
    warps: dict[ScanId, Path]
    methods: str
    mirrored: frozenset[ScanId] = frozenset()
    target: TemplateFiles | None = None  # if its files are not among these

    def positions(self, scan: ScanFiles) -> Image:
        """For each voxel, its place in the scan."""
        warp = read_positions(self.warps[scan.id])
        return mirrored(warp).reordered(warp.affine) if scan.id in self.mirrored else warp

    @property
    def mean_fa(self) -> Path:
        return self.files.fa

    def inputs(self, scans: Sequence[ScanFiles]) -> list[Path]:
        return [self.mean_fa, *(self.warps[scan.id] for scan in scans)]


def common_space(
    steps: Steps, scans: Sequence[ProcessedScan], choice: TemplateChoice, mem_mb: int | None
) -> CommonSpace:
    """It depends on the scans alone, so a new model on the same people repeats no registration."""
    scans = in_order(scans)
    template, inputs, word = identify(steps, scans, choice)
    warps = [template.warp(s.id) if choice.registers else s.to_standard for s in scans]

    def build(out: Writer) -> str:
        name = ""
        atomic.sweep(template.folder)
        if choice.registers:
            _, name = make_target(steps, scans, choice)
            work = partial(register, template)
            for written in register_each("Registration to the template", work, scans, mem_mb):
                out.written += [template.root / path for path in written]
        write_mean(template.fa, scans, warps, choice, out)
        return choice.described(name)

    methods = steps.run(TEMPLATE, template.folder.name, {"template": word}, inputs, build)
    scan_ids = [files.id for files in scans]
    return CommonSpace(template, choice, scans, dict(zip(scan_ids, warps, strict=True)), methods)


def make_target(
    steps: Steps, scans: Sequence[ProcessedScan], choice: TemplateChoice
) -> tuple[TemplateFiles, str]:
    """Write what everyone is registered to. Gives its template's files, and its own name."""
    scans = in_order(scans)
    template, inputs, _ = identify(steps, scans, choice)
    target = partial(_write_target, template, scans, choice)
    return template, steps.run(INITIAL, template.folder.name, {}, inputs, target)


def unregistered(
    steps: Steps, scans: Sequence[ProcessedScan], choice: TemplateChoice
) -> list[ProcessedScan]:
    """Those that a group run on these scans would still have to register."""
    template, *_ = identify(steps, in_order(scans), choice)
    return [files for files in scans if not steps.has_run(REGISTER, _owner(template, files))]


def mean_of_covered(
    rows: Iterable[Floats],
    advance: Advance = lambda done: None,
    *,
    of: Sequence[ScanFiles] | None = None,
) -> Floats:
    """Each place is the mean of those who cover it, and 0 where under half of them do.

    Given the scan that each row is `of`, each person weighs the same.
    """
    total, count, size = np.zeros(()), np.zeros(()), 0.0
    rows_of = Counter(scan.id.participant for scan in of or ())
    weights = (1 / rows_of[scan.id.participant] for scan in of) if of else itertools.repeat(1.0)
    for row, weight in zip(rows, weights, strict=False):
        known = np.isfinite(row)
        total, count = total + weight * np.where(known, row, 0), count + weight * known
        size += weight
        advance(1)
    return total / np.where(count >= _LEAST_COVERED * size - 1e-9, count, np.inf)


def in_order(scans: Sequence[ProcessedScan]) -> list[ProcessedScan]:
    return sorted(scans, key=lambda files: str(files.id))


def identify(
    steps: Steps, scans: Sequence[ProcessedScan], choice: TemplateChoice
) -> tuple[TemplateFiles, list[Path], str]:
    """The template of these scans, the files that it depends on, and a word for its kind."""
    inputs, word = [path for files in in_order(scans) for path in inputs_of(files)], choice.word
    inputs += [choice.kind] if isinstance(choice.kind, Path) else []
    shape = "symmetric " if choice.is_symmetric else ""
    key = digest([shape + word, TEMPLATE.version, steps.named_hashes(inputs)])
    for files in scans:  # a scan that is being processed again loses this file first
        steps.sha256(files.qc)
    return TemplateFiles(steps.root, f"study{key[:10]}"), inputs, word


def _owner(template: TemplateFiles, files: ScanFiles) -> str:
    return f"{template.folder.name}/{files.id}"


def inputs_of(files: ScanFiles) -> list[Path]:
    return [files.native(FA), *files.masks, files.to_standard]


def _write_target(
    template: TemplateFiles, scans: Sequence[ProcessedScan], choice: TemplateChoice, out: Writer
) -> str:
    """What everyone is registered to. Gives its name."""
    if isinstance(kind := choice.kind, Path):
        fine = choice.shaped(targets.users_target(kind))
        sidecar = TENSOR_MAP | {"Description": f"FA of {kind.name}"}
        out.image(template.given_fa, fine, sidecar, space=MNI)
        coarse = resample(fine.with_data(blur(fine, 1.5) * (fine.data > 0)), standard_space.GRID)
        out.image(template.initial_fa, coarse, sidecar, space=MNI)
        return kind.name
    if kind == "standard":
        target = choice.shaped(standard_space.registration_target())
        out.image(
            template.initial_fa, target, TENSOR_MAP | {"Description": "Typical FA"}, space=MNI
        )
        return ""
    chosen = [targets.most_typical(scans)] if kind == "typical" else scans
    write_mean(template.initial_fa, chosen, [files.to_standard for files in chosen], choice, out)
    return str(chosen[0].id) if kind == "typical" else ""


def write_mean(
    path: Path,
    scans: Sequence[ProcessedScan],
    warps: Sequence[Path],
    choice: TemplateChoice,
    out: Writer,
) -> None:
    def moved(index: int) -> Floats:
        return sample(derivatives.read_guide(scans[index], FA), read_positions(warps[index]).data)

    mean = mean_of_covered(threads.stream(moved, range(len(scans))), of=scans)
    sidecar = {"Description": "Mean FA", "Scans": [str(files.id) for files in scans]}
    image = choice.shaped(Image(mean, standard_space.GRID.affine))
    out.image(path, image, TENSOR_MAP | sidecar, space=MNI)


def register_each(
    title: str,
    work: Callable[[Files], Result],
    scans: Sequence[Files],
    mem_mb: int | None,
) -> Iterator[Result]:
    """In processes side by side, and in the order of their ending. One failure stops them all."""
    items = [(str(scan.id), scan) for scan in scans]
    with progress.task(title, len(scans)) as advance:
        for who, outcome in workers.side_by_side(work, items, costs.REGISTRATION_MB, mem_mb):
            if isinstance(outcome, VoxtractError):
                raise type(outcome)(f"{who}: {outcome}")
            yield outcome
            advance(1)


def register(template: TemplateFiles, files: ScanFiles, steps: Steps | None = None) -> list[str]:
    """Register one scan to the template's target. Gives the files that hold the warp."""

    def work(out: Writer) -> list[str]:
        target, earlier = read_image(template.initial_fa), read_positions(files.to_standard)
        fa = derivatives.read_guide(files, FA)
        brain = (target.data > 0) & np.isfinite(sample(fa, earlier.data))
        affine = fit_affine(target.grid.points(brain), earlier.data[brain])
        positions = registration.refine(target, fa, affine).positions(target.grid)
        description = "ITK displacement field that resamples the scan into the study template."
        about = {"Description": description}
        out.displacement(template.warp(files.id), positions, about, space=MNI, is_packed=False)
        return [path.relative_to(template.root).as_posix() for path in out.written]

    inputs = [template.initial_fa, *inputs_of(files)]
    return (steps or Steps(template.root)).run(REGISTER, _owner(template, files), {}, inputs, work)
