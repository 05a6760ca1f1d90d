"""The diffusion tensor. Every scan is fitted with it, as registration rests on its FA."""

from typing import TYPE_CHECKING

from bidsapp.core.tensor_maps import MODEL, TENSOR_METRICS
from bidsapp.settings.levels import Tensor
from bidsapp.workflows.participant.models.source import MapSource

if TYPE_CHECKING:
    from bidsapp.core.gradients import GradientTable
    from bidsapp.workflows.participant.models.fitting import CorrectedScan, Fitted


def _require(gradients: "GradientTable", settings: Tensor, files: str) -> None:
    from bidsapp.inputs.bids.scans import require_tensor_data

    require_tensor_data(gradients[gradients.up_to(settings.max_b)], files)


def _fit(corrected: "CorrectedScan", settings: Tensor) -> "Fitted":
    from bidsapp.workflows.participant.models.tensor.maps import fit_tensor

    return fit_tensor(corrected, settings)


SOURCE = MapSource(
    name=MODEL,
    title="Diffusion tensor",
    version=2,
    metrics=TENSOR_METRICS,
    settings=Tensor,
    require=_require,
    fit=_fit,
    caption=(
        "FA; fibre direction (red left–right, green front–back, blue up–down); MD; and the "
        "residual of the fit. The corpus callosum should be red. Stripes or rims in the residual "
        "point to motion or artefacts."
    ),
    seconds=0.25,
)
