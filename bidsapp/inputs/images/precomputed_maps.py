"""Read FA and ADC maps that a scanner or another tool made, in whatever unit it stored them."""

from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image
from bidsapp.errors import BadDataError
from bidsapp.inputs.images.nifti import open_scan, read_volume

_FA_SCALES = (1, 100, 1000, 10_000)
_TOP_FA = (0.55, 1.23)  # a brain's highest; with a negative eigenvalue, FA reaches √1.5
_MD_SCALES = (1e-6, 1e-3, 1e-2, 1e-1, 1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6)  # from m²/s to µm²/s
_USUAL_MD = (0.35e-3, 2e-3)  # mm²/s; the median of a living brain, at any b and age


def read_fa(path: Path) -> Image:
    """From 0 to 1."""
    image = read_volume(open_scan(path).path)
    values = image.data[image.data != 0]
    low, top = np.percentile(values, [1, 99.99]) if len(values) else (0, 0)
    scale = _scale(top, _FA_SCALES, _TOP_FA)
    if scale is None or low < 0:
        raise BadDataError(
            f"{path} holds values from {low:.3g} to {top:.3g}, and FA lies between 0 and 1. "
            "Is it an FA map? If it was stored on another scale, divide it by that."
        )
    if scale != 1:
        messages.warn("map-scaled", f"{path.name} reaches {top:.4g}, so it was divided by {scale}.")
    fa = image.data / np.float32(scale)
    if over := int((fa > 1).sum()):
        messages.inform("fa-clipped", f"In {over:,} voxels of {path.name}, FA above 1 became 1.")
    return image.with_data(fa.clip(0, 1))


def in_mm2_per_s(values: Floats, path: Path) -> Floats:
    """An ADC map's values in the brain. Their median tells the unit."""
    middle = float(np.median(values))
    scale = _scale(middle, _MD_SCALES, _USUAL_MD)
    if scale is None:
        raise BadDataError(
            f"In the brain, {path} has a median of {middle:.3g}, which is no diffusivity in any "
            "usual unit. Is it the ADC of the same scan? Store it in mm²/s."
        )
    if scale != 1:
        messages.warn(
            "map-scaled",
            f"{path.name} has a median of {middle:.4g}, so it was taken to be in units of "
            f"{1 / scale:g} mm²/s.",
        )
    return (values / np.float32(scale)).clip(0)


def _scale(value: float, scales: tuple[float, ...], span: tuple[float, float]) -> float | None:
    return next((scale for scale in scales if span[0] <= value / scale <= span[1]), None)
