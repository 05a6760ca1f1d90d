"""Left against right: voxel by voxel, and on a symmetric skeleton."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image, bounding_box
from bidsapp.core.metric import METRICS
from bidsapp.errors import BadDataError, MissingInputError
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.methods.asymmetry.mirror import Unfolding, both_sides
from bidsapp.methods.asymmetry.misregistration import Mismatch
from bidsapp.methods.space.smoothing import smooth
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.design import Contrast
from bidsapp.methods.stats.engine import Results
from bidsapp.methods.stats.neighbourhood import Neighbourhood
from bidsapp.methods.tbss import maps
from bidsapp.outputs.derivatives.headers import MNI
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.findings import Cluster, Findings, Test
from bidsapp.outputs.reports.wording import EXCESS, THIS_SIDE
from bidsapp.settings.levels import Settings
from bidsapp.system import threads
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.analyses.tbss import THICKENED_FA
from bidsapp.workflows.analyses.vba import LEAST_ATLAS_FA
from bidsapp.workflows.design.model import one_sample
from bidsapp.workflows.design.study import Study
from bidsapp.workflows.engine.steps import Step
from bidsapp.workflows.inference.voxelwise import VoxelAnalysis
from bidsapp.workflows.results import misregistration
from bidsapp.workflows.spaces import symmetric
from bidsapp.workflows.spaces.symmetric import SymmetricSpace, symmetric_space
from bidsapp.workflows.spaces.symmetric_skeleton import SymmetricSkeleton, skeleton_of

VOXELS = Step("asymmetry", 3, Findings)
SKELETON = Step("asymmetrytbss", 3, Findings)
_BACKGROUND = "the symmetric template"


@dataclass(frozen=True, eq=False)
class _Sided(VoxelAnalysis):
    """It tests left minus right, and shows each result on the side where it is positive."""

    unfolding: Unfolding = field(kw_only=True)
    half: Neighbourhood = field(kw_only=True)
    quantity = ", this side − other"

    @classmethod
    def of(
        cls,
        name: str,
        run: GroupRun,
        half: Image,
        touching: Callable[..., Neighbourhood],
        background: Image,
        thicken: Callable[[Image], Image] | None = None,
    ) -> "_Sided":
        unfolding = Unfolding.of(half)
        whole = unfolding.mask, touching(unfolding.mask.data), background, thicken
        return cls(name, run, *whole, unfolding=unfolding, half=touching(half.data))

    def results(self, metric: str, data: Floats) -> Results:
        found = VoxelAnalysis.results(replace(self, neighbourhood=self.half), metric, data)
        return replace(found, contrasts=list(map(self.unfolding.result, found.contrasts)))

    def means(self, data: Floats, at: np.ndarray) -> Floats:
        return super().means(data, self.unfolding.source[at]) * self.unfolding.signs[at[0]]

    def test(self, metric: str, data: Floats, out: Writer) -> tuple[list[Test], list[Cluster]]:
        tests, clusters = super().test(metric, data, out)
        return (
            [replace(test, n_locations=test.n_locations // 2) for test in tests],
            [own if own.direction else replace(own, hemisphere="both") for own in clusters],
        )


def require_b0(settings: Settings, study: Study) -> None:
    chosen = settings.asymmetry
    by_b0 = "asymmetry" in settings.scope.analyses and chosen.registration in ("b0", "multi")
    lacking = [str(scan.id) for scan in study.scans if not scan.native("s0").is_file()]
    if lacking and (by_b0 or chosen.compare_registrations):
        raise MissingInputError(
            f"The registrations b0 and multi need a b0 image, and there is none of "
            f"{messages.listed(lacking)}. Give --registration hemisphere, and compare none."
        )


def for_asymmetry(run: GroupRun) -> GroupRun:
    """The run with the model that asymmetry tests, in its words."""
    study = run.study if run.settings.model.is_given else one_sample(run.study)

    def reworded(contrast: Contrast) -> Contrast:
        if contrast.positive == "than zero":
            return replace(contrast, name="thisVsOtherSide", positive=THIS_SIDE)
        return replace(
            contrast, aspect=("'s asymmetry" if contrast.is_f else EXCESS) + contrast.aspect
        )

    design = replace(study.design, contrasts=tuple(map(reworded, study.design.contrasts)))
    return replace(run, study=replace(study, design=design))


def white_matter(template: Image, least_fa: float) -> Image:
    """On `symmetric.HALF`, and left of the midline, where a voxel is its own mirror image."""
    white = (template.data > least_fa) & (symmetric.target().data > LEAST_ATLAS_FA)
    white = white[-symmetric.HALF.shape[0] :] & (symmetric.HALF.centres()[..., 0] < 0)
    if not white.any():
        raise BadDataError(f"The mean FA is nowhere above {least_fa:g}. Lower --white-matter-fa.")
    return Image(white, symmetric.HALF.affine)


def smoothed_difference(sides: Floats, white: Image, fwhm_mm: float) -> Floats:
    """Only voxels that both sides have take part, so that a gap in one makes no difference."""
    cropped = white.part(bounding_box(white.data))
    return smooth(Image.filled(sides[0] - sides[1], cropped, np.nan), fwhm_mm).data[cropped.data]


def space_of(run: GroupRun) -> SymmetricSpace:
    return symmetric_space(run.job, run.everyone, run.settings.asymmetry.registration)


def analyse_voxels(run: GroupRun) -> Findings:
    run, space = for_asymmetry(run), space_of(run)
    key = {"fwhm": run.settings.asymmetry_fwhm, "white_matter_fa": run.settings.vba.white_matter_fa}
    inputs = [space.files.fa, *space.warps(run.study.scans)]
    return run.step(VOXELS, key, inputs, partial(_voxels, run, space))


def analyse_skeleton(run: GroupRun) -> Findings:
    run, space = for_asymmetry(run), space_of(run)
    skeleton = skeleton_of(run.job, space, run.settings.tbss.skeleton_threshold)
    key = {"the skeleton": run.files.relative(skeleton.folder)}
    return run.step(
        SKELETON, key, skeleton.inputs(run.study.scans), partial(_skeleton, run, space, skeleton)
    )


def _voxels(run: GroupRun, space: SymmetricSpace, out: Writer) -> Findings:
    template, least_fa = read_image(space.files.fa), run.settings.vba.white_matter_fa
    white, fwhm_mm = white_matter(template, least_fa), run.settings.asymmetry_fwhm
    analysis = _Sided.of(VOXELS.name, run, white, neighbourhood.volume, template)
    mask_path = run.files.folder / VOXELS.name / "desc-whitematter_mask.nii.gz"
    out.image(mask_path, analysis.mask, {"Type": "ROI"}, space=MNI)

    def read(metric: str, scan: ScanFiles) -> Floats:
        return smoothed_difference(space.sides(metric, white, scan), white, fwhm_mm)

    def matrix_of(metric: str) -> Floats:
        task = f"Left − right, {METRICS[metric].label}"
        return run.matrix(task, partial(read, metric), int(white.data.sum()))

    tests, clusters = analysis.test_each(matrix_of, out)
    if clusters:
        sides = threads.stream(partial(space.sides, "fa", white), run.study.scans)
        clusters = misregistration.measured(
            clusters, Mismatch.of_sides(sides), analysis.unfolding.source
        )
    methods = (
        f"{space.methods} Each participant's difference of left and right was smoothed by "
        f"{fwhm_mm:g} mm (full width at half maximum) where the template's FA is above "
        f"{least_fa:g}, and tested once for each pair of voxels. {analysis.methods(tests[0])}"
    )
    mask = run.files.relative(mask_path)
    return Findings(
        "Asymmetry, voxel-based",
        methods,
        tests,
        clusters,
        mask,
        background=_BACKGROUND,
        template=run.files.relative(space.files.fa),
    )


def _skeleton(
    run: GroupRun, space: SymmetricSpace, skeleton: SymmetricSkeleton, out: Writer
) -> Findings:
    half, mean_fa = read_mask(skeleton.mask), both_sides(read_image(skeleton.mean_fa))
    thicken = partial(maps.thickened, white=mean_fa.data > THICKENED_FA)
    analysis = _Sided.of(SKELETON.name, run, half, neighbourhood.skeleton, mean_fa, thicken)
    mask_path = run.files.folder / SKELETON.name / "desc-skeleton_mask.nii.gz"
    out.image(mask_path, analysis.mask, {"Type": "ROI"}, space=MNI)

    def matrix_of(metric: str) -> Floats:
        task = f"Skeleton, left − right, {METRICS[metric].label}"
        return run.matrix(task, partial(skeleton.difference, metric), int(half.data.sum()))

    tests, clusters = analysis.test_each(matrix_of, out)
    methods = (
        "The symmetric mean FA was also thinned to a skeleton above "
        f"{run.settings.tbss.skeleton_threshold:g}. Both hemispheres were projected onto it (Smith "
        f"et al., 2006), and their difference was tested. {analysis.methods(tests[0])}"
    )
    mask = run.files.relative(mask_path)
    return Findings(
        "Asymmetry on the skeleton",
        methods,
        tests,
        clusters,
        mask,
        background=_BACKGROUND,
        template=run.files.relative(space.files.fa),
    )
