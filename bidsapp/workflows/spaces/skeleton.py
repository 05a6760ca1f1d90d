"""The skeleton of a common space, and where each scan is read for it.

Neither depends on the model, so both are kept with the template.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from bidsapp import messages, progress
from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.image import Image
from bidsapp.core.metric import Metric
from bidsapp.core.tensor_maps import FA
from bidsapp.inputs.images.nifti import read_image, read_mask, read_volume
from bidsapp.inputs.images.transforms import read_positions
from bidsapp.methods.space.sampling import nearest, sample
from bidsapp.methods.tbss import maps, projection
from bidsapp.methods.tbss.skeleton import find_ridges
from bidsapp.outputs.derivatives.headers import MNI, TENSOR_MAP
from bidsapp.outputs.derivatives.names import ScanFiles, SkeletonFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import skeleton_figures
from bidsapp.settings.levels import Tbss
from bidsapp.system import atomic, threads
from bidsapp.workflows.common import derivatives, standard_space
from bidsapp.workflows.engine.stamps import digest
from bidsapp.workflows.engine.steps import Step, Steps
from bidsapp.workflows.spaces.skeleton_masks import (
    given_mask,
    kind_of,
    require_ridges,
    skeletons_of,
)
from bidsapp.workflows.spaces.template import CommonSpace, mean_of_covered

MEAN = Step("fine-mean", 1, type(None))
SKELETON = Step("skeleton", 1, type(None))
PROJECTION = Step("projection", 1, type(None))
FINE = standard_space.FINE_GRID
# The right lower cingulum, from the temporal pole back to the splenium, in MNI mm.
_CINGULUM = np.array([(25, -16, -29), (23, -26, -19), (20, -39, -5), (14, -44, 2)], float)
_CINGULUM_RADIUS_MM = 5.0
THICKENED_FA = 0.15  # thickened results stay where the mean FA is above this


@dataclass(frozen=True, eq=False)
class Skeleton:
    files: SkeletonFiles
    methods: str
    is_given: bool  # by --skeleton

    def landings(self, scan: ScanFiles) -> tuple[Floats, Floats]:
        """For each skeleton voxel, the point (n, 3) in the scan that it is read at, and how far
        the search went for it, in mm. Both are NaN where the scan lacks the voxel."""
        stored = np.load(self.files.landings(scan.id), allow_pickle=False)
        return stored[:, :3], stored[:, 3]

    def read(self, metric: Metric, scan: ScanFiles) -> Floats:
        """Every metric is read where the search for FA landed, from the same voxels."""
        [native] = derivatives.read_maps(scan, [metric])
        return sample(maps.eroded(native), self.landings(scan)[0])

    def inputs(self, scans: Sequence[ScanFiles]) -> list[Path]:
        landings = (self.files.landings(scan.id) for scan in scans)
        return [self.files.mean_fa, self.files.mask, *landings]


def skeleton_of(steps: Steps, space: CommonSpace, settings: Tbss) -> Skeleton:
    given = [settings.skeleton] if settings.skeleton else []
    key = digest([settings.skeleton_threshold, *map(steps.sha256, given)])[:8]
    files = SkeletonFiles(space.files, key)
    owner = files.folder.relative_to(steps.root).as_posix()
    inputs = [p for s in space.scans for p in (space.warps[s.id], s.mask, s.native(FA))]
    steps.run(MEAN, space.files.folder.name, {}, inputs, partial(_write_mean, space, files))
    # A given skeleton belongs to its template, so that every study searches it in the same way.
    guide = space.files.given_fa if given and isinstance(space.kind, Path) else files.mean_fa
    work = partial(_write_skeleton, files, settings)
    steps.run(SKELETON, owner, {}, [files.mean_fa, *given], work)
    project = partial(_project_all, space, files, guide)
    steps.run(PROJECTION, owner, {}, [files.mask, guide, *inputs], project)
    if given and not isinstance(space.kind, Path):
        messages.warn(
            "skeleton-template",
            f"The tracts of this template may lie a few mm off those of {given[0].name}. To "
            "compare with other studies, also give --template the FA image of that skeleton.",
        )
    level, source = settings.skeleton_threshold, "The mean FA at 1 mm"
    source = f"{given[0].name if given else source} was thinned to a skeleton above {level:g}."
    if given and (kind := kind_of(read_volume(given[0]))) != "fa":
        cut = f"cut at an FA of {level:g}" if kind == "skeleton" else "taken whole"
        source = f"The skeleton was {given[0].name}, {cut}."
        if kind == "mask":
            messages.inform("skeleton-mask", f"{given[0].name} is a mask, so no threshold applies.")
    methods = (
        f"FA maps were eroded by one voxel. {source} Each participant's highest FA across the "
        "tract was projected onto it, and the other metrics were read at the same places (Smith "
        "et al., 2006)."
    )
    return Skeleton(files, methods, bool(given))


def _moved_fa(space: CommonSpace, points: Floats, scan: ScanFiles) -> tuple[Floats, Floats]:
    """The eroded FA at points of the common space, and where in the scan those lie."""
    [fa] = derivatives.read_maps(scan, [FA])
    native = sample(read_positions(space.warps[scan.id]), points, extend=True)
    return sample(maps.eroded(fa), native), native


def _write_mean(space: CommonSpace, files: SkeletonFiles, out: Writer) -> None:
    brain = Image(nearest(read_mask(space.mean_fa), FINE.centres()), FINE.affine)
    points = FINE.points(brain.data).astype(np.float32)
    with progress.task("Mean FA at 1 mm", len(space.scans)) as advance:
        rows = threads.stream(lambda scan: _moved_fa(space, points, scan)[0], space.scans)
        mean = mean_of_covered(rows, advance)
    about = TENSOR_MAP | {"Description": "Mean of the eroded FA"}
    out.image(files.mean_fa, Image.filled(mean, brain), about, space=MNI)


def _write_skeleton(files: SkeletonFiles, settings: Tbss, out: Writer) -> None:
    mean_fa, threshold = read_image(files.mean_fa), settings.skeleton_threshold
    if settings.skeleton:
        mask = given_mask(settings.skeleton, threshold, mean_fa)
    else:
        cut_at = skeletons_of(mean_fa)
        mask = cut_at(threshold)
        require_ridges(mask, threshold)
        picture = skeleton_figures.thresholds(mean_fa, cut_at, threshold)
        out.file(files.figure("thresholds"), picture)
    out.image(files.mask, mean_fa.with_data(mask), {"Type": "ROI"}, space=MNI)
    out.file(files.figure("skeleton"), skeleton_figures.on_mean_fa(mean_fa, mask))


def _in_lower_cingulum(points: Floats) -> Bools:
    """There the tract is a tube, which has no single perpendicular."""
    right = np.column_stack([np.abs(points[:, 0]), points[:, 1:]])
    gaps = []
    for start, end in pairwise(_CINGULUM):
        along = ((right - start) @ (end - start) / ((end - start) ** 2).sum()).clip(0, 1)
        gaps.append(np.linalg.norm(right - start - np.outer(along, end - start), axis=1))
    return np.min(gaps, axis=0) <= _CINGULUM_RADIUS_MM


def search_around(mask: Bools, distances: Floats, fa: Image) -> tuple[projection.Search, Floats]:
    """Where each skeleton voxel may look, and the points (n, 3) of all that is looked at."""
    across = find_ridges(fa.data).perpendiculars(mask)
    tubular = _in_lower_cingulum(fa.grid.points(mask))
    search = projection.plan_search(
        mask, distances, perpendiculars=across, mean_fa=fa.data, tubular=tubular
    )
    voxels = np.column_stack(np.unravel_index(search.voxels, mask.shape))
    return search, fa.grid.to_world(voxels.astype(np.float32))


def _project_all(space: CommonSpace, files: SkeletonFiles, guide: Path, out: Writer) -> None:
    mask, fa = read_mask(files.mask), read_image(guide)
    distances = projection.distance_map(mask.data)
    sidecar = TENSOR_MAP | {"Description": "Distance to the nearest skeleton voxel", "Units": "mm"}
    out.image(files.distances, mask.with_data(distances * (fa.data > 0)), sidecar, space=MNI)
    search, points = search_around(mask.data, distances, fa)

    def project(scan: ScanFiles) -> Path:
        values, native = _moved_fa(space, points, scan)
        places, mm = search.project(values)
        landings = np.column_stack([native[places], mm])
        landings[np.isnan(mm)] = np.nan
        with atomic.writing(files.landings(scan.id)) as file:
            np.save(file, landings)
        return files.landings(scan.id)

    with progress.task("Projection", len(space.scans)) as advance:
        for path in threads.stream(project, space.scans):
            out.written.append(path)
            advance(1)
