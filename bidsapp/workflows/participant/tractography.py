"""Track a scan's bundles, measure them, and write them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.bundle import OPTIC_SEGMENT, Definition
from bidsapp.core.image import Grid, Image
from bidsapp.core.metric import LENGTH, SIZES, STREAMLINES, VOLUME, Metric
from bidsapp.core.tensor_maps import FA, TENSOR_METRICS, V1
from bidsapp.errors import BadDataError
from bidsapp.inputs.atlases.bundle_files import Catalogue, read_bundles
from bidsapp.inputs.images.drawn_masks import Drawn, find_drawn, with_drawn
from bidsapp.inputs.images.nifti import read_image
from bidsapp.inputs.images.transforms import read_positions
from bidsapp.methods.space.sampling import resample, sample
from bidsapp.methods.tracts import measures, search
from bidsapp.methods.tracts.search import Found
from bidsapp.methods.tracts.tracking import WANDER_DEG, DirectionField, Limits
from bidsapp.outputs.derivatives import bundle_tables, tractograms
from bidsapp.outputs.derivatives.bundle_tables import BundleRow
from bidsapp.outputs.derivatives.headers import MNI, SCANNER
from bidsapp.outputs.derivatives.names import SPACE, ScanFiles, sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import tract_figures
from bidsapp.outputs.findings import known
from bidsapp.settings.levels import TRACKERS, USUAL_TRACKERS, Tracking
from bidsapp.system import threads
from bidsapp.workflows.common import derivatives, standard_space
from bidsapp.workflows.engine.steps import Step, Steps
from bidsapp.workflows.participant import lesion_loads
from bidsapp.workflows.participant.fibre_orientations import Deconvolved, deconvolved

STEP = Step("bundles", 6, type(None))
_HOW = {
    "fact": f"FACT (Mori et al., 1999), from seeds at most {search.SEED_MM:g} mm apart",
    "interpolated": "interpolated directions, from seeds in the bundle's waypoints",
    "probabilistic": f"interpolated directions that wandered at random by {WANDER_DEG:g}°",
}


@dataclass(frozen=True, eq=False)
class SoughtBundles:
    """The bundles to look for, and the masks that were drawn for them."""

    catalogue: Catalogue
    drawn: list[Drawn]


def read_sought(settings: Tracking) -> SoughtBundles:
    catalogue = read_bundles(settings.bundles, settings.bundle_set)
    every = read_bundles(None, settings.bundle_set).definitions if catalogue.files else ()
    shipped = {item.digest for item in every}
    for item in catalogue.definitions if catalogue.files else ():
        if item.name.name == OPTIC_SEGMENT:
            raise BadDataError(
                f"{catalogue.files[0]} names a bundle {OPTIC_SEGMENT}, as the optic analysis names "
                "its masks. Choose another name."
            )
        if item.digest not in shipped and item.length_mm[1] < settings.track_min_length:
            raise BadDataError(
                f"The bundle {item.name.name} may be {item.length_mm[1]:g} mm long at most, which "
                f"is below --track-min-length. Give length_mm in mm in {catalogue.files[0]}, or "
                "lower that flag."
            )
    return SoughtBundles(catalogue, find_drawn(settings.edits, catalogue.definitions))


def find_bundles(steps: Steps, files: ScanFiles, settings: Tracking, sought: SoughtBundles) -> None:
    drawn = [mask for mask in sought.drawn if mask.id == files.id]
    definitions = sought.catalogue.definitions
    inputs = [*scan_inputs(files), *sought.catalogue.files, *(mask.path for mask in drawn)]
    inputs += derivatives.preprocessed_run(files).files if "csd" in settings.trackers else ()
    key = _parameters(settings) | {"streamline_formats": sorted({*settings.streamline_formats})}
    key |= {f"the bundle {item.name.name}": item.digest for item in definitions}
    key["the masks in --edits"] = [mask.path.name for mask in drawn]
    work = partial(_find, files, settings, definitions, drawn)
    steps.run(STEP, str(files.id), key, inputs, work)


def scan_inputs(files: ScanFiles) -> list[Path]:
    return [*files.masks, files.from_standard, *map(files.native, (V1, *TENSOR_METRICS))]


def _parameters(settings: Tracking) -> dict[str, Any]:
    """Those that change the streamlines."""
    names = ("trackers", "track_fa", "track_angle", "track_min_length")
    return {name: getattr(settings, name) for name in names}


def _find(
    files: ScanFiles,
    settings: Tracking,
    definitions: Sequence[Definition],
    drawn: Sequence[Drawn],
    out: Writer,
) -> None:
    _report_what_is_no_longer_drawn(files, drawn)
    metrics = TENSOR_METRICS
    maps, [fa] = derivatives.read_maps(files, metrics), derivatives.read_whole_maps(files, [FA])
    warp = read_positions(files.from_standard)
    definitions = [with_drawn(item, drawn, fa.grid) for item in definitions]
    limits = Limits(settings.track_fa, settings.track_angle, settings.track_min_length)
    field = DirectionField.of(read_image(files.native(V1)), fa, limits)
    fibres = deconvolved(files, fa, limits.min_length_mm) if "csd" in settings.trackers else None
    orientations = fibres.field if fibres else None
    parameters = _parameters(settings)
    if not fibres:
        asked = TRACKERS if settings.trackers in (USUAL_TRACKERS, ("csd",)) else settings.trackers
        settings = replace(settings, trackers=tuple(name for name in asked if name != "csd"))
    trackers = settings.trackers
    found = search.find_bundles(field, warp, definitions, trackers, orientations)
    loads = lesion_loads.measure(files, definitions, found, field, orientations, trackers, out)
    cut = {name for name, load in loads.items() if load.is_cut}
    if derivatives.absent_lesion(files):
        found = [
            {} if item.name in cut else own for item, own in zip(definitions, found, strict=True)
        ]
    stacked = fa.with_data(np.stack([image.data for image in maps], axis=-1))
    scan = _TrackedScan(files, metrics, stacked, warp, settings.streamline_formats, out)

    entries: list[tuple[BundleRow, Found | None]] = []
    shown = {}
    for item, own, first in zip(
        definitions, found, _firsts(definitions, found, settings), strict=True
    ):
        start, end = [region.name for region in item.ends] or (None, None)
        masks = sum(mask.bundle == item.name for mask in drawn)
        absent = BundleRow(
            item.name,
            None,
            start,
            end,
            masks,
            item.digest,
            dict.fromkeys(map(str, (*SIZES, *metrics))),
        )
        entries += [
            (replace(absent, tracker=tracker, is_other=tracker != first), one)
            for tracker, one in own.items()
        ] or [(absent, None)]
        shown[item.name] = own[first].picked.lines.some(tract_figures.SHOWN).each() if first else []
    measured = threads.each(lambda entry: scan.measure(*entry), entries)
    out.written.sort()
    bundle_tables.write_tables(out, files, metrics, measured)
    sidecar = {
        "Parameters": parameters,
        "Methods": _methods(settings, bool(drawn), fibres),
    }
    out.json(sidecar_of(files.bundle_stats), sidecar)
    upright = _upright(fa)
    out.file(files.figure("bundles"), tract_figures.gallery(upright, shown))
    out.file(files.bundle_scene, tract_figures.scene(upright, shown))
    _report_bundles([row for row, _ in measured if not (row.is_other or row.name in cut)], settings)


def _firsts(
    definitions: Sequence[Definition], found: Sequence[dict[str, Found]], settings: Tracking
) -> Iterator[str | None]:
    """The tracker that each bundle is shown by: the same for both sides, if any finds both."""
    for item, own in zip(definitions, found, strict=True):
        sides = [
            its
            for other, its in zip(definitions, found, strict=True)
            if other.name.name == item.name.name
        ]
        common = search.common_tracker(sides, settings.trackers)
        yield common if common in own else next(iter(own), None)


@dataclass(frozen=True, eq=False)
class _TrackedScan:
    """`maps` has a channel for each of the `metrics`."""

    files: ScanFiles
    metrics: Sequence[Metric]
    maps: Image
    to_standard: Image
    formats: Sequence[str]
    out: Writer

    def measure(self, row: BundleRow, found: Found | None) -> tuple[BundleRow, Floats | None]:
        """Write a bundle's files. Gives its row with the values, and its profile."""
        if not found:
            return row, None
        name = row.name
        lines, grid = found.picked.lines, self.maps.grid
        values = sample(self.maps, lines.points)
        attributes: dict[str, Floats] = {"length": lines.lengths_mm}
        attributes |= dict(zip(map(str, self.metrics), lines.means(values).T, strict=True))
        for kind in dict.fromkeys(("trx", *self.formats)):
            with self.out.opened(self.files.tractogram(name, kind, row.desc)) as file:
                tractograms.write(
                    file,
                    kind,
                    lines.points,
                    lines.starts,
                    attributes=attributes,
                    grid=grid,
                    trunks=found.picked.spans,
                )
        about = {"Tracker": found.tracker, "Count": len(lines), "StraysRemoved": found.strays}
        self.out.json(sidecar_of(self.files.tractogram(name, "trx", row.desc)), about)

        mask = measures.mask_of(lines, grid, found.tracker)
        moved = lines.with_data(sample(self.to_standard, lines.points, extend=True))
        standard = measures.mask_of(moved, standard_space.GRID, found.tracker)
        for image, space in ((mask, None), (standard, SPACE)):
            sidecar = {"Type": "ROI", "Description": f"The {name}"}
            self.out.image(
                self.files.tract_mask(name, space, row.desc),
                image,
                sidecar,
                space=MNI if space else SCANNER,
            )
        sizes = {
            STREAMLINES: len(lines),
            VOLUME: round(mask.data.sum() * grid.voxel_mm3, 2),
            LENGTH: lines.lengths_mm.mean(),
        }
        means = dict(zip(self.metrics, measures.known_mean(values), strict=True))
        row = replace(
            row, values={key.name: known(value) for key, value in (sizes | means).items()}
        )
        return row, measures.profile(found.picked.trunks, self.maps) if row.start else None


def _upright(fa: Image) -> tract_figures.Upright:
    brain = fa.grid.points(np.isfinite(fa.data))
    grid = Grid.spanning(brain.min(axis=0), brain.max(axis=0), 1.0)
    return tract_figures.Upright(grid, lambda box: resample(fa, grid.part(box)).zero_filled().data)


def _methods(settings: Tracking, drawn: bool, fibres: Deconvolved | None) -> str:
    sentences = [fibres.methods] if fibres else []
    if how := "; and separately by ".join(_HOW[n] for n in settings.trackers if n in _HOW):
        sentences.append(
            f"The tensor was {'also ' if fibres else ''}tracked by {how}. Those streamlines ended "
            f"at an FA of {settings.track_fa:g} or a turn of {settings.track_angle:g}°."
        )
    return (
        f"{' '.join(sentences)} Streamlines under {settings.track_min_length:g} mm were dropped. "
        "Bundles were selected by regions in standard space"
        f"{' and masks drawn on the scan' if drawn else ''}, and cleared of stray streamlines, and "
        "their profiles were weighted towards the core (after Yeatman et al., 2012)."
    )


def _report_what_is_no_longer_drawn(files: ScanFiles, drawn: Sequence[Drawn]) -> None:
    try:
        steered = {row.name for row in bundle_tables.rows_if_any(files) if row.drawn}
    except BadDataError:
        return  # an altered table is fixed by this very run
    if dropped := sorted(map(str, steered - {mask.bundle for mask in drawn})):
        messages.warn(
            "bundle-undrawn",
            f"Drawn masks were used before, and are not now, for: {', '.join(dropped)}. "
            "To keep them, give --edits again.",
        )


def _report_bundles(rows: Sequence[BundleRow], settings: Tracking) -> None:
    if missing := [str(row.name) for row in rows if not row.tracker]:
        messages.warn(
            "bundle-missing",
            f"Not found, and so n/a: {', '.join(missing)}. Fewer than "
            f"{search.FEWEST_STREAMLINES} streamlines met the rules.",
        )
    later = [f"{row.name} ({row.tracker})" for row in rows if row.tracker in settings.trackers[1:]]
    if later:
        messages.inform(
            "bundle-tracker",
            f"Shown by a later tracker, as the first misses them on a side: {', '.join(later)}.",
        )
    if weak := [str(row.name) for row in rows if row.tracker == "probabilistic" and later]:
        messages.warn(
            "bundle-weak",
            f"Only random paths met the rules, on one side or both, of: {', '.join(weak)}. "
            "That is weak evidence of a tract, so look at the pictures.",
        )
    if edited := [str(row.name) for row in rows if row.drawn]:
        messages.inform("bundle-drawn", f"Masks from --edits were used for: {', '.join(edited)}.")
