"""A permutation test of FSL's files, with the flags, conventions and output names of randomise."""

import re
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import numpy as np

from bidsapp import messages, progress
from bidsapp.arrays import Floats
from bidsapp.errors import BadDataError, UsageError
from bidsapp.image import Image
from bidsapp.inputs import fsl
from bidsapp.inputs.files import sha256_of
from bidsapp.inputs.nifti import NiftiFile, open_nifti, read_mask
from bidsapp.methods.space.sampling import nearest
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.design import CROWDED, Contrast, Design
from bidsapp.methods.stats.explicit import explicit_design, holds_mean
from bidsapp.methods.stats.one_sided import infer_one_sided
from bidsapp.methods.stats.relabelling import count_distinct, relabellings
from bidsapp.methods.stats.scoring import Scorer
from bidsapp.outputs.description import require_writable
from bidsapp.outputs.headers import (
    NO_INTENT,
    statistic_intent,
)
from bidsapp.outputs.records import software
from bidsapp.outputs.writer import Writer
from bidsapp.randomise_settings import Randomise
from bidsapp.settings import MAX_PERMUTATIONS

FORMAT_VERSION = 1  # of the record


def randomise(asked: Randomise) -> list[Path]:
    """Give the paths that were written."""
    said: list[messages.Message] = []
    with messages.listening(said.append):
        file = open_nifti(fsl.image_path(asked.input))
        designs = _designs(asked, file)
        mask = _mask(asked, file)
        require_writable(asked.output.parent)
        data, out = fsl.read_rows(file, mask.data), Writer()
        scorers = _scorers(asked, mask)
        if not scorers:
            messages.warn("no-inference", "No p values were asked for. Add -T, --T2, -x, -c or -C.")
        for design in designs:
            _test(asked, data, design, scorers, mask, file, out)
        _warn_of_leftovers(asked.output, out.written)

    inputs = [file.path, asked.design, asked.contrasts, asked.f_tests, asked.blocks]
    inputs.append(asked.mask and fsl.image_path(asked.mask))
    record = {
        "format_version": FORMAT_VERSION,
        "parameters": asdict(asked),
        "inputs": {str(path): sha256_of(path) for path in inputs if path},
        "outputs": [path.name for path in out.written],
        "messages": [str(message) for message in said],
        "software": software(),
    }
    out.json(Path(f"{asked.output}_record.json"), record)
    return out.written


def _warn_of_leftovers(root: Path, written: list[Path]) -> None:
    own = re.escape(root.name) + r"(_(vox|tfce|cluster[em])_(corr)?p)?_[tf]stat\d+\.nii\.gz"
    old = sorted(p for p in root.parent.iterdir() if re.fullmatch(own, p.name) and p not in written)
    if old:
        messages.warn(
            "leftovers",
            f"{len(old)} maps with this -o are from an earlier run, such as {old[0].name}.",
        )


def _designs(asked: Randomise, file: NiftiFile) -> list[Design]:
    def matrix_of(path: Path, axis: int, size: int, because: str) -> Floats:
        matrix = fsl.read_matrix(path)
        if matrix.shape[axis] != size:
            raise BadDataError(
                f"{path} has {matrix.shape[axis]} {'columns' if axis else 'rows'}, but {because}. "
                "They must agree."
            )
        return matrix

    volumes = f"{file.path} has {file.volumes} volumes"
    matrix: Floats = np.ones((file.volumes, 1))
    weights, blocks = matrix[:1], None
    if asked.design:
        matrix = matrix_of(asked.design, 0, file.volumes, volumes)
    if asked.contrasts:
        columns = matrix.shape[1]
        weights = matrix_of(asked.contrasts, 1, columns, f"the design has {columns} columns")
    if asked.blocks:
        labels = matrix_of(asked.blocks, 0, file.volumes, volumes)
        if labels.shape[1] > 1:
            raise BadDataError(f"{asked.blocks} has several columns. Give one label for each row.")
        blocks = np.unique(labels[:, 0], return_inverse=True)[1]
    if not asked.demean and not holds_mean(matrix):
        messages.warn(
            "no-mean",
            f"{asked.design} does not model the mean, so the statistics are wrong unless the data "
            "have none. Add a column of ones, or give -D.",
        )

    contrasts = [Contrast(f"tstat{n}", row[None]) for n, row in enumerate(weights, 1)]
    contrasts = [] if asked.f_only else contrasts
    if asked.f_tests:
        chosen = matrix_of(asked.f_tests, 1, len(weights), f"there are {len(weights)} t contrasts")
        if not np.isin(chosen, (0, 1)).all():
            raise BadDataError(f"{asked.f_tests} must hold only 0 and 1, to pick t contrasts.")
        contrasts += [
            Contrast(f"fstat{n}", weights[row > 0], unsigned=True)
            for n, row in enumerate(chosen, 1)
        ]
    return [
        _checked(explicit_design(matrix, contrast, asked.demean, blocks), contrast.name, asked)
        for contrast in contrasts
    ]


def _checked(design: Design | None, name: str, asked: Randomise) -> Design:
    if design is None:
        raise BadDataError(
            f"{name} of {asked.contrasts} cannot be estimated: its weights are all 0, or they tell "
            f"apart columns of {asked.design} that depend on each other"
            f"{' once -D has removed the mean' if asked.demean else ''}. Change the weights."
        )
    if design.df < 1:
        raise BadDataError(
            f"{asked.input} has {len(design.matrix)} volumes, which is no more than the design has "
            "independent columns. Give a 4-D image with one volume for each scan, or fewer columns."
        )
    design = replace(design, flip_signs=design.flip_signs or asked.one_sample)
    if design.flips and len(design.exchangeable) > 1:
        messages.warn(
            "blocks-unused",
            f"{name} flips the sign of each volume alone, so -e has no effect. If a block is one "
            "person's scans, average them first.",
        )
    if design.crowding > CROWDED:
        messages.warn(
            "crowded-model",
            f"{name} flips signs, and the design has many columns for so few volumes, so its p "
            "values may be too small. For pairs, give their differences, or else -e without -1.",
        )
    if not design.flips and not design.varies_within_blocks(design.contrasts[0]):
        raise BadDataError(
            f"What {name} tests never varies within a block of {asked.blocks}, so no permutation "
            "could change it. If a block is one person's scans, average them first. If the blocks "
            "are the groups to compare, leave out -e."
        )
    if not asked.permutations and count_distinct(design) > MAX_PERMUTATIONS:
        raise UsageError(
            f"-n 0 asks for every relabelling, but {name} has over {MAX_PERMUTATIONS:,}. "
            "Give a number, such as -n 5000."
        )
    return design


def _mask(asked: Randomise, file: NiftiFile) -> Image:
    if not asked.mask:
        mask = Image(fsl.varying_voxels(file), file.grid.affine)
    else:
        mask = read_mask(path := fsl.image_path(asked.mask))
        if mask.data.ndim > 3:
            raise BadDataError(f"{path} has several volumes. Give a 3-D mask.")
        if not (mask := mask.reordered(file.grid.affine)).grid.same_as(file.grid):
            messages.warn(
                "mask-grid",
                f"{path.name} is not on the grid of {file.path.name}. They were matched by their "
                "affines, so check that both are in one space.",
            )
            mask = Image(nearest(mask, file.grid.centres()), file.grid.affine)
    if not mask.data.any():
        raise BadDataError(
            f"The mask {asked.mask} holds no voxel of {file.path}. Are both in one space?"
            if asked.mask
            else f"No voxel differs between the volumes of {file.path}. Is it the right file?"
        )
    return Image(mask.data, file.grid.affine)


def _scorers(asked: Randomise, mask: Image) -> dict[str, Scorer]:
    """By their part of an output's name. FSL's clusters have 26 neighbours."""
    touching, scorers = cache(lambda: neighbourhood.skeleton(mask.data)), {}
    if asked.voxelwise:
        scorers["vox"] = Scorer("voxel", neighbourhood.unconnected(int(mask.data.sum())))
    if asked.tfce_2d:
        scorers["tfce"] = Scorer("tfce", touching())
    elif asked.tfce:
        scorers["tfce"] = Scorer("tfce", neighbourhood.volume(mask.data))
    if asked.extent_t is not None:
        scorers["clustere"] = Scorer("cluster-extent", touching(), asked.extent_t)
    if asked.mass_t is not None:
        scorers["clusterm"] = Scorer("cluster-mass", touching(), asked.mass_t)
    return {name: replace(scorer, two_sided=False) for name, scorer in scorers.items()}


def _test(
    asked: Randomise,
    data: Floats,
    design: Design,
    scorers: dict[str, Scorer],
    mask: Image,
    file: NiftiFile,
    out: Writer,
) -> None:
    [contrast] = design.contrasts
    by_voxel = [kind for kind in scorers if not kind.startswith("cluster")]
    kinds = by_voxel if contrast.is_f else list(scorers)
    if len(kinds) < len(scorers):
        messages.warn("f-clusters", "-c and -C apply to t contrasts alone. For F, give -T or -x.")
    shuffles = relabellings(design, asked.permutations or MAX_PERMUTATIONS, asked.seed)
    with progress.task(contrast.name) as advance:
        chosen = [scorers[kind] for kind in kinds]
        found = infer_one_sided(data, design, shuffles, chosen, asked.uncorrected, advance)
    tested = found.estimates.tested
    if not tested.any():
        raise BadDataError(
            f"No voxel of {file.path} can be tested: in each, too few volumes have a value, or "
            "the design explains them exactly. Check the image and the mask."
        )
    if not tested.all():
        messages.inform(
            "untested-voxels",
            f"{int((~tested).sum()):,} of {len(tested):,} voxels do not vary or are mostly NaN. "
            "They were not tested, and hold 0.",
        )

    maps = {"": found.estimates.statistic}
    tried = f"{'all ' * shuffles.exhaustive}{len(shuffles):,} "
    tried += "sign flips" if design.flips else "permutations"
    for index, kind in enumerate(kinds):
        maps[f"_{kind}_corrp"] = 1 - found.corrected[index]
        if found.uncorrected is not None and kind in by_voxel:
            maps[f"_{kind}_p"] = 1 - found.uncorrected[index]
        messages.inform(
            "finding",
            f"{contrast.name}, {kind}: {int((found.corrected[index] <= 0.05).sum()):,} voxels have "
            f"a corrected p ≤ 0.05. The smallest p is {found.corrected[index].min():.3g}, from "
            f"{tried}.",
        )
    space = int(file.header["sform_code"]) or int(file.header["qform_code"])
    df, rank = found.estimates.df[tested], len(contrast.weights)
    statistic = statistic_intent("F" if contrast.is_f else "t", df, rank)
    for kind, values in maps.items():
        intent = NO_INTENT if kind else statistic  # NIfTI has no intent for 1 − p
        path = Path(f"{asked.output}{kind}_{contrast.name}.nii.gz")
        out.image(
            path, Image.filled(np.where(tested, values, 0), mask), None, intent=intent, space=space
        )
