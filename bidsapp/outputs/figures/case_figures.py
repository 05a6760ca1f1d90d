"""Pictures for one patient: a finding on their own FA, and their profiles in the normal range."""

from collections.abc import Sequence

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image
from bidsapp.outputs.bundle_findings import Profile, spans
from bidsapp.outputs.figures import bundle_figures, pictures, slices
from bidsapp.outputs.figures.slices import Layer, Strip
from bidsapp.outputs.figures.styles import PALETTE


def on_own_scan(fa: Image, points: Floats, solid: bool) -> bytes:
    """Three slices through the middle of the points. `solid` closes the gaps between them."""
    points = points[np.isfinite(points[:, 0])]
    voxels = np.rint(fa.grid.to_voxels(points)).astype(int).clip(0, np.array(fa.grid.shape) - 1)
    mask = np.zeros(fa.grid.shape, bool)
    mask[tuple(voxels.T)] = True
    mask |= solid and scipy.ndimage.binary_closing(mask, np.ones((2, 2, 2)))
    middle = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
    strip = Strip(
        [Layer(fa.zero_filled(), 0, 0.9, "FA")], slices.through(fa, middle), fa.with_data(mask)
    )
    return pictures.picture([strip], fa.with_data(np.isfinite(fa.data)), "png")


def profiles(shown: Sequence[Profile], curves: Floats, label: str) -> bytes:
    """`curves` (3, all their nodes): the values, what is expected, and half the range's width."""
    figure, panels = bundle_figures.profile_panels(shown, label)
    for axes, profile, part in zip(panels, shown, spans(shown), strict=True):
        (own, expected, half), nodes = curves[:, part], profile.nodes
        axes.fill_between(
            nodes, expected - half, expected + half, color=PALETTE[0], alpha=0.2, lw=0
        )
        axes.plot(nodes, own, color=PALETTE[1], lw=1.3)
        if np.isnan(own).all():
            axes.text(0.5, 0.5, "not found", ha="center", fontsize=8, transform=axes.transAxes)
    return slices.encoded(figure, "png")
