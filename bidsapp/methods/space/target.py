"""An FA-like picture of standard space, drawn from a T1 template and probability atlases.

No FA template in MNI space can be shipped freely. Registration compares local patterns, so
the FA values here need only be typical ones.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Grid, Image
from bidsapp.methods.space.smoothing import blur

# Brightness in the MNI152NLin6Asym T1 template.
_FLUID, _GREY, _WHITE = 2500.0, 5400.0, 7400.0
_STEM_WHITE = 6200.0  # the brain stem is dimmer than the cerebrum


@dataclass(frozen=True, eq=False)
class Tissues:
    """Fractions from 0 to 1 on one grid. `tracts` is the compact part of `white`."""

    brain: Image
    fluid: Floats
    white: Floats
    tracts: Floats


def ramp(values: Floats, zero: float, one: float) -> Floats:
    return np.clip((values - zero) / (one - zero), 0, 1)


def union(percentages: Iterable[Image], grid: Grid) -> Floats:
    """The highest probability of any region, for regions cut from the lattice of `grid`."""
    highest = np.zeros(grid.shape, np.float32)
    for region in percentages:
        at, percent = region.voxels_on(grid, region.data > 0)
        highest[at] = np.maximum(highest[at], percent / 100)
    return highest


def tissues(
    t1: Image, *, tracts: Floats, nuclei: Floats, thalamus: Floats, stem: Floats
) -> Tissues:
    """Split the T1 template by brightness, helped by the probabilities of four structures."""
    brain = scipy.ndimage.binary_fill_holes(scipy.ndimage.binary_closing(t1.data > 0, iterations=2))
    white = np.maximum(ramp(t1.data, _GREY, _WHITE), stem * ramp(t1.data, 4500, _STEM_WHITE))
    white *= (1 - nuclei**2) * (1 - 0.3 * thalamus)
    compact = blur(t1.with_data(np.maximum(tracts, 0.4 * stem)), 2.0) * ramp(t1.data, 4500, 6500)
    fluid = brain * ramp(t1.data, _GREY, _FLUID)
    return Tissues(t1.with_data(brain), fluid, np.maximum(white, compact), compact)


def typical_fa(tissue: Tissues) -> Image:
    """About 0.1 in grey matter, 0.4 in white matter and 0.7 in compact tracts."""
    brain = tissue.brain
    # FA peaks in the middle of a sheet of white matter, which smoothing imitates.
    white, tracts = (
        blur(brain.with_data(tissue.white), 3.0),
        blur(brain.with_data(tissue.tracts), 3.5),
    )
    fa = brain.data * (0.12 - 0.04 * tissue.fluid + 0.28 * white + 0.35 * tracts)
    return brain.with_data(fa.astype(np.float32))
