"""Write a simulated BIDS study whose truth is known."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from bidsapp import progress
from bidsapp.core.bundle import Definition
from bidsapp.core.image import Image
from bidsapp.errors import CannotCreateError, UsageError
from bidsapp.inputs.atlases.bundle_files import read_bundles
from bidsapp.inputs.bids.dataset import SIMULATOR, Run
from bidsapp.inputs.bids.scans import read_run, require_tensor_data
from bidsapp.inputs.files import read_json
from bidsapp.methods.dwi import shape, tensor
from bidsapp.methods.simulate import anatomy, person
from bidsapp.methods.space import registration
from bidsapp.outputs.derivatives.description import BIDS_VERSION, require_writable
from bidsapp.outputs.derivatives.names import SPACE, sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.settings.levels import USUAL_CORRECTIONS
from bidsapp.settings.simulate import Simulation
from bidsapp.system import threads
from bidsapp.version import __version__
from bidsapp.workflows.common import standard_space
from bidsapp.workflows.engine.stamps import as_json
from bidsapp.workflows.participant.corrections.dwi_run import DwiRun, find_brain
from bidsapp.workflows.participant.corrections.ledger import Ledger
from bidsapp.workflows.participant.corrections.phase_encoding import Directions
from bidsapp.workflows.participant.corrections.spatial import correct

TRUTH = Path("sourcedata", "truth.json")
TRUTH_FORMAT_VERSION = 1
# The Juelich tracts, and the brain stem, that run mostly along x, y and z.
_COURSES = (
    ("Callosal", "Acoustic"),
    ("Optic_rad", "Cingulum", "fascicle", "Fornix"),
    ("Corticospinal", "Brain-Stem"),
)


def simulate(folder: Path, settings: Simulation) -> None:
    """Does nothing if the folder already holds the very same study."""
    if len(settings.effect_at) != 3:
        raise UsageError("--effect-at needs three numbers: x y z in MNI mm.")
    if not (size := settings.controls + settings.patients + settings.right_patients):
        raise UsageError("--controls and --patients are both 0. Ask for someone.")
    if settings.right_patients and not settings.effect_bundle and settings.effect_at[0] >= 0:
        raise UsageError("With --right-patients, give --effect-at on the left: a negative x.")
    sides = _bundle_sides(settings)
    truth = as_json({"format_version": TRUTH_FORMAT_VERSION, "space": SPACE, **asdict(settings)})
    if _holds(folder, truth):
        return
    with progress.task("Anatomy") as advance:
        healthy = anatomy_of_scan(settings.source) if settings.source else anatomy_of_atlases()
        healthy = anatomy.symmetric(healthy) if settings.symmetric else healthy
        advance(1)
    first = "left" if settings.right_patients else "patient"
    groups = ["control"] * settings.controls + [first] * settings.patients
    groups += ["right"] * settings.right_patients
    heads = {"control": healthy}
    for group, side in [(first, 0), ("right", 1)][: 2 if settings.right_patients else 1]:
        place = _bundle(healthy, sides[side]) if sides else _sphere(healthy, settings, side)
        heads[group] = anatomy.with_radial_change(healthy, place, 1 + settings.effect_size / 100)
        if settings.effect_shift:
            where = _centre(settings, side), settings.effect_radius
            heads[group] = anatomy.with_shift(heads[group], *where, settings.effect_shift)
    grid = person.field_of_view(healthy, settings.voxel_mm)
    noise = healthy.white_s0() / settings.snr
    gradients = person.scheme(settings.directions, settings.bval)
    out = Writer()
    _describe(out, folder, list(heads))
    out.json(folder / TRUTH, {**truth, "complete": False})

    def scan_one(index: int) -> dict[str, object]:
        rng = np.random.default_rng([settings.seed, index])
        who = f"sub-{index + 1:0{max(2, len(str(size)))}d}"
        scan = person.acquire(
            heads[groups[index]], person.positions(grid, rng), gradients, noise=noise, rng=rng
        )
        sidecar = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
        scan.volumes[...] *= 30 / noise  # whole numbers then resolve the noise, whatever the source
        out.scan(folder / who / "dwi" / f"{who}_dwi.nii.gz", scan, grid.affine, sidecar, whole=True)
        age, sex = int(rng.integers(20, 66)), str(rng.choice(["F", "M"]))
        return {"participant_id": who, "group": groups[index], "age": age, "sex": sex}

    rows = []
    with progress.task("Simulated scans", size) as advance:
        for row in threads.stream(scan_one, range(size)):
            rows.append(row)
            advance(1)
    out.table(folder / "participants.tsv", list(rows[0]), rows)
    out.json(folder / TRUTH, {**truth, "complete": True})


def _bundle_sides(settings: Simulation) -> list[Definition]:
    if not settings.effect_bundle:
        return []
    shipped = read_bundles().definitions
    names = list(dict.fromkeys(item.name.name for item in shipped))
    sides = [item for item in shipped if item.name.name == settings.effect_bundle]
    if not sides:
        raise UsageError(
            f"--effect-bundle has no choice '{settings.effect_bundle}'. Choose from: "
            f"{', '.join(names)}."
        )
    if settings.right_patients and len(sides) < 2:
        raise UsageError(f"{sides[0].name} has no sides. Choose another, or no --right-patients.")
    return sides


def _centre(settings: Simulation, mirrored: int) -> np.ndarray:
    return np.array(settings.effect_at) * [-1 if mirrored else 1, 1, 1]


def _sphere(head: anatomy.Anatomy, settings: Simulation, mirrored: int) -> Image:
    place = anatomy.sphere(head, _centre(settings, mirrored), settings.effect_radius)
    if not place.data.any() and settings.effect_size:
        raise UsageError("No white matter lies at --effect-at. Move it, or raise --effect-radius.")
    return place


def _bundle(head: anatomy.Anatomy, definition: Definition) -> Image:
    if place := anatomy.bundle(head, definition):
        return place
    raise UsageError(
        f"The {definition.name} cannot be tracked in this head. Choose another --effect-bundle, "
        "or take the anatomy of a real scan with --from."
    )


def _holds(folder: Path, truth: dict[str, object]) -> bool:
    """Whether the study is there. An unfinished one is written again; anything else is refused."""
    require_writable(folder)
    if not any(folder.iterdir()):
        return False
    there = read_json(folder / TRUTH) if (folder / TRUTH).is_file() else {}
    complete = there.pop("complete", False)
    if there != truth:
        raise CannotCreateError(
            f"{folder} already holds other files. Choose a new or empty folder."
        )
    return bool(complete)


def _describe(out: Writer, folder: Path, groups: list[str]) -> None:
    description = {
        "Name": "Simulated study",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "raw",
        "GeneratedBy": [{"Name": SIMULATOR, "Version": __version__}],
    }
    out.json(folder / "dataset_description.json", description)
    out.file(folder / "README", f"Simulated diffusion scans. {TRUTH} holds the planted effect.\n")
    columns = {
        "group": {"Levels": dict.fromkeys(groups, "Has the effect") | {"control": "No effect"}},
        "age": {"Description": "Drawn at random; it changes nothing.", "Units": "year"},
        "sex": {"Description": "Drawn at random.", "Levels": {"F": "female", "M": "male"}},
    }
    out.json(folder / "participants.json", columns)


def anatomy_of_atlases() -> anatomy.Anatomy:
    tissues = standard_space.tissues()
    courses = [standard_space.probability(*words) for words in _COURSES]
    brain = tissues.brain.grid.points(tissues.brain.data)
    grid = standard_space.GRID.spanning(brain.min(axis=0) - 16, brain.max(axis=0) + 16, 2.0)
    return anatomy.from_atlases(tissues, tissues.brain.with_data(np.stack(courses, axis=-1)), grid)


def anatomy_of_scan(path: Path) -> anatomy.Anatomy:
    run = Run.beside(path)
    run = replace(run, sidecars=tuple(filter(Path.is_file, [sidecar_of(path)])))
    part = DwiRun.of(read_run(run))
    require_tensor_data(part.scan.gradients, path.name)
    # Else the source's motion would become part of everyone's anatomy.
    scan = correct(Directions([part]), Ledger(USUAL_CORRECTIONS)).scan
    scan = scan.subset(scan.gradients.up_to(1500))
    brain = find_brain(scan, path.name)
    evals, _ = tensor.decompose(tensor.fit(scan.signal(brain.data), scan.gradients).tensors)
    fa = Image.filled(shape.fractional_anisotropy(evals.clip(0)), brain, np.nan)
    warp = registration.register(standard_space.registration_target(), fa)
    return anatomy.from_scan(scan, brain, warp.inverse)
