"""Free water, and the tensor of the tissue beside it."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from bidsapp.core.shell_maps import FAT, FREE_WATER_MODEL, FW, MDT
from bidsapp.workflows.participant.models.source import MapSource

if TYPE_CHECKING:
    from bidsapp.core.arrays import Bools
    from bidsapp.core.gradients import GradientTable
    from bidsapp.workflows.participant.models.fitting import CorrectedScan, Fitted

MOST_WATER = 0.8  # above this, too little tissue is left to be measured
_HIGHEST_B, _HIGHEST_LOWER_B, _GAUSSIAN_B = 3000.0, 1250.0, 1500.0
_NEEDS = (
    "a b0 and two shells of one echo time, the lower at b 1200 at most, with at least 6 directions "
    "and 12 volumes"
)


@dataclass(frozen=True)
class WaterSettings:
    max_b: float


def _volumes(settings: WaterSettings, gradients: "GradientTable") -> "Bools":
    """The shells up to --max-b. If those are not two, the lowest that are."""
    from bidsapp.workflows.participant.models import shells

    for top in sorted({settings.max_b, *gradients.shells[gradients.within(_HIGHEST_B)]}):
        if top >= settings.max_b and not shells.lack_of_two(gradients[gradients.within(top)]):
            return gradients.within(top)
    return gradients.within(_HIGHEST_B)


def _require(gradients: "GradientTable", settings: WaterSettings, files: str) -> None:
    from bidsapp.workflows.participant.models import shells

    used = gradients[_volumes(settings, gradients)]
    if why := shells.lack_of_two(used):
        why += ", so water cannot be told from a tissue of higher diffusivity"
    elif used.shells[~used.is_b0].min() > _HIGHEST_LOWER_B:
        why = "At so high a b, nothing is left of the water's signal"
    elif used.independent_directions < 6 or len(used) < 12:
        why = "Those are too few"
    shells.refuse(why, gradients, files, SOURCE)


def _fit(corrected: "CorrectedScan", settings: WaterSettings) -> "Fitted":
    import numpy as np

    from bidsapp import messages
    from bidsapp.methods.dwi import free_water, shape, tensor
    from bidsapp.workflows.participant.models import shells
    from bidsapp.workflows.participant.models.fitting import Fitted

    signal, gradients = shells.chosen(corrected, SOURCE, partial(_volumes, settings))
    if is_biased := not gradients.within(_GAUSSIAN_B).all():
        messages.inform(
            "high-b",
            f"Free water is fitted up to b {gradients.shells.max():g}. There, the tissue's own "
            "kurtosis passes for water, so FW comes out too high, and MDt too low.",
        )
    fitted = free_water.fit(signal, gradients)
    evals = tensor.decompose(np.nan_to_num(fitted.tensors))[0].clip(0)
    is_tissue = fitted.fraction <= MOST_WATER
    is_kept = is_tissue & (evals[:, 1] > 0) & (evals.mean(axis=1) < free_water.FLUID_MD)
    maps = {
        FW: fitted.fraction,
        FAT: np.where(is_kept, shape.fractional_anisotropy(evals), np.nan).astype(np.float32),
        MDT: np.where(is_kept, evals.mean(axis=1), np.nan).astype(np.float32),
    }
    methods = (
        "A tensor of tissue beside free water, of a diffusivity of 3 × 10⁻³ mm²/s, was fitted to "
        f"{shells.told(gradients)} by nonlinear least squares (Hoy et al., 2014). The tissue's FA "
        f"and MD were left out where the free-water fraction was above {MOST_WATER:g}."
    )
    if is_biased:
        methods += " At such b-values, the tissue's kurtosis raises that fraction."
    implausible = (is_tissue & ~is_kept) | np.isnan(fitted.fraction)
    quality = {"freewater_implausible_percent": 100 * float(implausible.mean())}
    layers = shells.layers(maps, corrected.mask, tops=(1.0, 1.0, 1.5e-3))
    return Fitted(maps, methods, gradients, layers, quality)


SOURCE: MapSource[WaterSettings] = MapSource(
    name=FREE_WATER_MODEL,
    title="Free water",
    version=1,
    metrics=(FW, FAT, MDT),
    settings=WaterSettings,
    require=_require,
    fit=_fit,
    caption=(
        "The free-water fraction, and the FA and MD of the tissue beside it. The ventricles should "
        "be white in the first, and empty in the others."
    ),
    seconds=0.1,
    needs=_NEEDS,
    one_echo_time=True,
)
