"""Put another tool's map on a scan's grid, once it is shown to lie on that brain."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.image import Image
from bidsapp.core.metric import Metric
from bidsapp.errors import BadDataError
from bidsapp.inputs.images import other_maps
from bidsapp.inputs.images.nifti import read_mask
from bidsapp.inputs.images.other_maps import OtherMap
from bidsapp.methods.space import placing
from bidsapp.methods.space.placing import Placing
from bidsapp.outputs.derivatives.headers import map_sidecar
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import pictures, slices
from bidsapp.outputs.figures.group_figures import value_axis
from bidsapp.outputs.figures.styles import drawable
from bidsapp.settings.levels import OtherMaps
from bidsapp.system import atomic
from bidsapp.workflows.common import derivatives
from bidsapp.workflows.engine.steps import Step, Steps

STEP = Step("imported-map", 1, type(None))
MISPLACED_MM = 2.0  # a smaller move is within what a map's own contrast can suggest
_CLEARLY_BETTER, _ALIKE, _SAME_HEAD = 0.03, 0.15, 0.6  # shares of the map that the scan explains
_LEAST_COVERED, _NOTABLE_GAP, _WHITE_FA = 0.5, 0.02, 0.25  # shares of the white matter


def import_maps(
    steps: Steps, files: ScanFiles, asked: Sequence[OtherMap], settings: OtherMaps
) -> None:
    """A map that is not asked for stays, unless the scan has changed."""
    owner, guides = str(files.id), derivatives.contrasts_in(files)
    of_scan = [files.mask, *map(files.native, guides)]
    paths = {given.name: given.checked_for(files.id) for given in asked}
    for metric in derivatives.imported_metrics(files):
        if not paths.get(metric.name):
            steps.undo_if_stale(STEP.of(metric).name, owner, of_scan)
    for given in asked:
        if not (path := paths[given.name]):
            text = f"{given.name} is passed over, as {files.id} has no one 3-D map of it."
            messages.inform("map-skipped", text)
            continue
        inputs = [path, *filter(Path.is_file, [other_maps.sidecar_beside(path)]), *of_scan]
        metric = derivatives.imported_metric(given.name, *other_maps.described(path))
        work = partial(_import, files, metric, (path, steps.sha256(path)), guides, settings)
        key = {"register_maps": settings.register_maps, "its file": path}
        steps.run(STEP.of(metric), owner, key, inputs, work)


def _import(
    files: ScanFiles,
    metric: Metric,
    source: tuple[Path, str],
    guides: Sequence[Metric],
    settings: OtherMaps,
    out: Writer,
) -> None:
    (path, sha256), stored = source, read_mask(files.mask)
    brain, given = stored.reordered(), other_maps.read_other_map(path)
    image = placing.without_background(given)
    if not np.isfinite(image.data).any():
        raise BadDataError(f"{path} holds nothing but 0 and NaN. Make that map again.")
    own = [guide.reordered() for guide in derivatives.read_whole_maps(files, guides)]
    found, white = placing.place(image, own, brain), own[0].data > _WHITE_FA
    matrix = found.best.matrix if settings.register_maps and _is_misplaced(found) else None
    placed = placing.on_grid(image, brain.grid, matrix).inside(brain.data)
    covered, figure = float(np.isfinite(placed.data[white]).mean()), f"map{metric.in_files}"
    picture, refused = _picture(metric, placed, own[0], brain), files.figure(f"refused{figure}")
    refused.unlink(missing_ok=True)
    if why := _against(found, covered, is_moved=matrix is not None):
        atomic.write(refused, picture)
        raise BadDataError(
            f"{path} does not lie on the brain of {files.id}, as {refused} shows. {why}"
        )
    if covered < 1 - _NOTABLE_GAP:
        messages.warn(
            "map-gaps",
            f"{path.name} has no value in {1 - covered:.0%} of the white matter: it is NaN there, "
            "or 0 as around the brain. That is absent, and only the others count there.",
        )
    elif lacking := int(np.isnan(placing.on_grid(given, brain.grid, matrix).data[white]).sum()):
        messages.inform("map-gaps", f"{path.name} is NaN in {lacking:,} voxels, which are absent.")
    if matrix is not None and found.best.explained < _SAME_HEAD:
        messages.warn(
            "map-unlike",
            f"Once registered, the scan explains only {found.best.explained:.0%} of {path.name}. "
            "Look at its picture, and check that it is of this head.",
        )
    methods = f"The map {metric.label} came from another tool, and was placed by its header."
    if matrix is not None:
        methods = f"The map {metric.label} came from another tool, and was registered rigidly."
        text = f"{path.name} was registered to the scan, by a move of {found.best.shift_mm:.1f} mm."
        messages.inform("map-registered", text)
    sidecar = map_sidecar(metric, "Another tool's") | {"Name": metric.name, "Methods": methods}
    sidecar |= {
        "SourceHashes": {str(path): sha256},
        "ScanToSource": matrix if matrix is None else matrix.tolist(),
    }
    values = Image.filled(placed.data[brain.data], brain).reordered(stored.affine)
    out.image(files.native(metric), values, sidecar, keeps_nan=True)
    out.file(files.figure(figure), picture)


def _is_misplaced(found: Placing) -> bool:
    gain = found.best.explained - found.as_given.explained
    is_alike = found.best.explained >= _ALIKE
    return is_alike and found.best.shift_mm > MISPLACED_MM and gain > _CLEARLY_BETTER


def _against(found: Placing, covered: float, is_moved: bool) -> str:
    """Why the map is refused, if it is, with the remedy."""
    if found.mirrored.explained > max(_ALIKE, found.best.explained + _CLEARLY_BETTER):
        return "Its mirror image fits better, so left and right are swapped. Correct its header."
    if _is_misplaced(found) and not is_moved:
        return (
            f"It is off by {found.best.shift_mm:.0f} mm. If it is of this head, give "
            "--register-maps to register it rigidly."
        )
    if covered < _LEAST_COVERED:
        return f"It covers {covered:.0%} of the white matter. Check that it is a map of this head."
    return ""


def _picture(metric: Metric, placed: Image, fa: Image, brain: Image) -> bytes:
    """The map under the outline of the scan's white matter."""
    known = metric.scale * placed.data[np.isfinite(placed.data)]
    low, high = np.percentile(known, [1, 99]).tolist() if len(known) else (0, 1)
    low = min(low, 0) if low < high / 2 else low
    shown = placed.with_data(np.nan_to_num(metric.scale * placed.data, nan=low))
    layer = slices.Layer(shown, low, max(high, low + 1e-30), drawable(value_axis(metric)[0]))
    cuts = slices.overview_cuts(brain)
    outline = fa.with_data(fa.data > 0.3)
    return pictures.picture(
        [slices.Strip([layer], cuts), slices.Strip([layer], cuts, outline)], brain
    )
