"""The white matter of a template, and each scan's values in it."""

from collections.abc import Callable

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image, bounding_box
from bidsapp.core.metric import Metric
from bidsapp.core.scan_id import ScanId
from bidsapp.errors import BadDataError
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.space.smoothing import smooth
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.workflows.common import derivatives, standard_space
from bidsapp.workflows.spaces.template import CommonSpace

_MOST_KEPT = 100  # at 1.5 MB each
LEAST_ATLAS_FA = 0.22  # where about a third of the tissue is white matter


def white_matter(mean_fa: Image, least_fa: float, typical_fa: Image | None = None) -> Image:
    """FA is high on the brain's noisy rim too, so the atlases' `typical_fa` must allow for it."""
    possible = (typical_fa or standard_space.registration_target()).data > LEAST_ATLAS_FA
    white = mean_fa.with_data((mean_fa.data > least_fa) & possible)
    if not white.data.any():
        raise BadDataError(f"The mean FA is nowhere above {least_fa:g}. Lower --white-matter-fa.")
    return white


def warping(space: CommonSpace, white: Image) -> Callable[[Metric, ScanFiles], Floats]:
    """What reads a scan's values in the white matter. It remembers the first scans' warps."""
    voxels, kept = np.flatnonzero(white.data), dict[ScanId, Floats]()

    def warped(metric: Metric, scan: ScanFiles) -> Floats:
        if (places := kept.get(scan.id)) is None:
            places = space.positions(scan).data.reshape(-1, 3).take(voxels, axis=0)
            if len(kept) < _MOST_KEPT:
                kept[scan.id] = places
        return sample(derivatives.read_maps(scan, [metric])[0], places)

    return warped


def smoothed(values: Floats, white: Image, fwhm_mm: float) -> Floats:
    """Fluid, grey matter and what the scan lacks take no part."""
    cropped = white.part(bounding_box(white.data))
    return smooth(Image.filled(values, cropped, np.nan), fwhm_mm).data[cropped.data]
