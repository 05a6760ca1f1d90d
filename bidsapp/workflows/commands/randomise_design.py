"""The designs that FSL's matrix and contrast files describe."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.errors import BadDataError, UsageError
from bidsapp.inputs import fsl
from bidsapp.inputs.images.nifti import NiftiFile
from bidsapp.methods.stats.design import CROWDED, Contrast, Design
from bidsapp.methods.stats.explicit import explicit_design, holds_mean
from bidsapp.methods.stats.permutations import count_distinct
from bidsapp.settings.levels import MAX_PERMUTATIONS
from bidsapp.settings.randomise import Randomise


@dataclass(frozen=True, eq=False)
class Designs:
    """`matrix` and `weights` are as the files give them. `tests` has a design for each contrast."""

    matrix: Floats
    weights: dict[str, Floats]
    tests: list[Design]


def read_designs(asked: Randomise, file: NiftiFile) -> Designs:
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
    tests = [
        _checked(explicit_design(matrix, contrast, asked.demean, blocks), contrast.name, asked)
        for contrast in contrasts
    ]
    return Designs(matrix, {contrast.name: contrast.weights for contrast in contrasts}, tests)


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
            f"-n 0 asks for every permutation, but {name} has over {MAX_PERMUTATIONS:,}. "
            "Give a number, such as -n 5000."
        )
    return design
