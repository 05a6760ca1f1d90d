"""Register a scan to standard space, and carry its maps there."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.image import Image, bounding_box
from bidsapp.core.metric import Metric
from bidsapp.core.morphology import erode
from bidsapp.core.tensor_maps import FA, MODEL
from bidsapp.inputs.files import read_json
from bidsapp.inputs.images.nifti import read_mask
from bidsapp.inputs.images.transforms import read_positions
from bidsapp.methods.space import lesions, registration
from bidsapp.methods.space.sampling import nearest, sample
from bidsapp.methods.space.warp import volume_change
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.headers import MNI, SCANNER, map_sidecar
from bidsapp.outputs.derivatives.names import SPACE, ScanFiles, sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import pictures, slices
from bidsapp.workflows.common import derivatives, standard_space
from bidsapp.workflows.engine.steps import Step, Steps

REGISTER = Step("registration", 4, qc.Values)
WARP = Step("standard-maps", 2, type(None))
_DEEP_MM, _TISSUE_FA = 15.0, 0.115  # the target gives fluid 0.08, and grey matter 0.12

METHODS = (
    f"FA was registered to {SPACE}, first affinely and then by a greedy diffeomorphic deformation "
    "(Joshi et al., 2004). Both maximised the local correlation (Avants et al., 2008) with an "
    "FA-like target drawn from the T1 template, the Juelich atlas (Bürgel et al., 2006) and the "
    "Harvard-Oxford atlas (Desikan et al., 2006)."
)


def register(steps: Steps, files: ScanFiles) -> qc.Values:
    settings = {"target_version": standard_space.TARGET_VERSION}
    inputs = [files.native(FA), files.mask, *filter(Path.is_file, [files.lesion])]
    return steps.run(REGISTER, str(files.id), settings, inputs, partial(_register, files))


def warp_maps(steps: Steps, files: ScanFiles, metrics: Sequence[Metric]) -> None:
    """The tensor's maps share a step. Any other has its own, so that it redoes nothing else."""
    owner, further = str(files.id), [metric for metric in metrics if metric.model != MODEL]
    of_tensor = sorted({FA, *metrics} - {*further}, key=str)
    steps.undo_others(WARP, owner, further)
    for step, own in [(WARP, of_tensor), *((WARP.of(metric), [metric]) for metric in further)]:
        inputs = [files.to_standard, *files.masks, *map(files.native, own)]
        steps.run(step, owner, {"metrics": own}, inputs, partial(_warp, files, own))


def _register(files: ScanFiles, out: Writer) -> qc.Values:
    target = standard_space.registration_target()
    [fa], lesion = derivatives.read_whole_maps(files, [FA]), derivatives.read_lesion(files)
    warp = (
        lesions.register_around(target, fa, lesion) if lesion else registration.register(target, fa)
    )
    forward = warp.positions(target.grid)
    backward = fa.with_data(warp.inverse(fa.grid.centres()))
    for path, positions, space, way in (
        (files.to_standard, forward, MNI, f"the scan into {SPACE}"),
        (files.from_standard, backward, SCANNER, f"{SPACE} into the scan"),
    ):
        description = f"ITK displacement field, affine included, that resamples images of {way}."
        sidecar = {"Description": description, "Methods": METHODS}
        out.displacement(path, positions, sidecar, space=space)

    moved = target.with_data(sample(fa, forward.data))
    out.file(files.figure("registration"), _figure(moved, target))
    out.file(files.figure("thumbnail"), _thumbnail(moved))
    brain, sound = standard_space.brain().data, moved
    if lesion:
        there = target.with_data(sample(lesion, forward.data) > 0.5)
        out.image(files.standard_lesion, there, {"Type": "Lesion"}, space=MNI)
        fa = fa.with_data(np.where(lesion.data, np.float32(0), fa.data))
        brain, sound = brain & ~there.data, moved.inside(~there.data)
    change = volume_change(forward)[brain]
    if qc.MEASURES["head_rotation_deg"].flags(degrees := registration.rotation_deg(warp.affine)):
        messages.warn(
            "head-reoriented",
            f"By its header, the head lies {degrees:.0f}° from upright and facing forwards. It was "
            "registered by its anatomy. If the header is wrong, it may also mirror the head, which "
            "no anatomy shows: left and right are in doubt. Check them at the source.",
        )
    return {
        "head_rotation_deg": degrees,
        "deep_brain_lost_ml": _deep_brain_lost_ml(fa, backward),
        "brain_coverage": float(np.isfinite(moved.data[brain]).mean()),
        "registration_similarity": registration.similarity(target, sound),
        "min_jacobian": float(change.min()),
        "folded_voxels": int((change <= 0).sum()),
    }


def _deep_brain_lost_ml(fa: Image, in_standard: Image) -> float:
    """Without the ventricles, and the mask's outermost slices, which motion can empty."""
    brain, target = standard_space.brain(), standard_space.registration_target()
    deep = erode(brain.data, _DEEP_MM, brain.grid.voxel_mm) & (target.data > _TISSUE_FA)
    inside = ~np.isnan(fa.data)
    box = tuple(slice(side.start + 1, side.stop - 1) for side in bounding_box(inside))
    lost = nearest(brain.with_data(deep), in_standard.data[box][~inside[box]])
    return float(lost.sum()) * fa.grid.voxel_mm3 / 1000


def _warp(files: ScanFiles, metrics: Sequence[Metric], out: Writer) -> None:
    brain = standard_space.brain()
    positions = read_positions(files.to_standard).data[brain.data]
    lesion = derivatives.absent_lesion(files) and read_mask(files.standard_lesion)
    for metric, native in zip(metrics, derivatives.read_maps(files, metrics), strict=True):
        about = read_json(sidecar_of(files.native(metric)))
        sidecar = {key: about[key] for key in map_sidecar(metric, "")}
        moved = Image.filled(sample(native, positions), brain)
        if metric.model == MODEL:  # it has 0 where the scan ends, and NaN in a lesion alone
            moved = moved.zero_filled()
            if lesion:
                moved = moved.inside(~lesion.data)
        out.image(files.standard(metric), moved, sidecar, space=MNI, keeps_nan=True)


def _thumbnail(moved: Image) -> bytes:
    brain = standard_space.brain()
    cuts = slices.spread(brain, 2, (0.52,)) + slices.spread(brain, 1, (0.5,))
    return pictures.thumbnail(slices.Layer(moved.zero_filled(), 0, 0.9), cuts, brain)


def _figure(moved: Image, target: Image) -> bytes:
    brain, white = standard_space.brain(), target.with_data(target.data > 0.3)
    axial = slices.spread(brain, 2, (0.25, 0.38, 0.48, 0.56, 0.66, 0.78))
    upright = slices.spread(brain, 0, (0.28, 0.49)) + slices.spread(brain, 1, (0.3, 0.5, 0.7))
    layers = [slices.Layer(moved.zero_filled(), 0, 0.9, "FA")]
    return pictures.picture(
        [slices.Strip(layers, cuts, white, True) for cuts in (axial, upright)], brain
    )
