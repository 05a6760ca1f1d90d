"""Fit the tensor, and make its maps."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Image
from bidsapp.core.metric import Metric
from bidsapp.core.tensor_maps import (
    DEC,
    EVALS,
    FA,
    MD,
    RESIDUAL,
    S0,
    TENSOR,
    TENSOR_METRICS,
    V1,
    V2,
    V3,
)
from bidsapp.inputs.bids.scans import require_tensor_data
from bidsapp.methods.dwi import robust, shape, tensor
from bidsapp.outputs.figures import slices
from bidsapp.settings.levels import Tensor
from bidsapp.system import threads
from bidsapp.workflows.participant.models.fitting import CorrectedScan, Fitted, layer_of
from bidsapp.workflows.participant.models.tensor.fitted_volumes import choose_volumes

FITS = {
    "ols": "ordinary least squares",
    "wls": "weighted least squares",
    "robust": "weighted least squares, without outlying samples (Chang et al., 2005)",
}
MAPS = (*TENSOR_METRICS, S0, RESIDUAL, EVALS, V1, V2, V3, DEC, TENSOR)


def fit_tensor(corrected: CorrectedScan, settings: Tensor) -> Fitted:
    scan, mask = corrected.scan, corrected.mask
    volumes = choose_volumes(scan.gradients, corrected.runs, settings.max_b)
    gradients = scan.gradients[volumes.chosen]
    require_tensor_data(gradients, corrected.name)
    signal = volumes.signal(scan, mask.data)
    kept = _without_outliers(signal, gradients) if settings.fit == "robust" else signal
    fitted = tensor.fit(kept, gradients, weighted=settings.fit != "ols")
    evals, evecs = tensor.decompose(fitted.tensors)
    evals = evals.clip(0)  # noise can make them negative
    made = threads.each(lambda metric: tensor_map(metric, fitted, evals, evecs), MAPS)
    maps = dict(zip(MAPS, made, strict=True))

    shells = ", ".join(level for _, level in gradients.levels())
    methods = f"The diffusion tensor was fitted to b = {shells} s/mm² by {FITS[settings.fit]}."
    if volumes.is_mixed:
        methods += " Each volume was taken relative to the b0 images of its own echo time."
    b0, weighted = (signal[:, own].mean(axis=1) for own in (gradients.is_b0, ~gradients.is_b0))
    implausible = (evals[:, 2] <= 0) | (weighted > b0) | (signal < 0).any(axis=1)
    quality = {
        "volumes_used": len(gradients),
        "max_b": float(gradients.shells.max()),
        "mean_fa": float(maps[FA].mean()),
        "median_md": float(np.median(maps[MD])),
        "tensor_residual": float(np.median(maps[RESIDUAL])),
        "implausible_percent": 100 * float(implausible.mean()),
    }
    return Fitted(maps, methods, gradients, _layers(maps, mask), quality)


def tensor_map(metric: Metric, fitted: tensor.TensorFit, evals: Floats, evecs: Floats) -> Floats:
    """Values (n, ...) for one of `MAPS`. No eigenvalue may be negative."""

    def vector(n: int) -> Floats:
        return evecs[:, :, n] * (fitted.s0 > 0)[:, None]

    makers: dict[Metric, Callable[[], Floats]] = {
        **{own: partial(shape.MEASURES[own.name], evals) for own in TENSOR_METRICS},
        S0: lambda: fitted.s0,
        RESIDUAL: lambda: fitted.residual,
        EVALS: lambda: evals,
        DEC: lambda: np.abs(vector(0)) * shape.fractional_anisotropy(evals)[:, None],
        TENSOR: lambda: tensor.compose(evals, evecs),
        **{own: partial(vector, n) for n, own in enumerate((V1, V2, V3))},
    }
    return makers[metric]().astype(np.float32)


def _without_outliers(signal: Floats, gradients: GradientTable) -> Floats:
    if robust.spare_samples(gradients) < 1:
        messages.warn(
            "robust-skipped",
            f"{gradients.describe()} are too few to tell outliers, so --fit robust kept them all.",
        )
        return signal
    outlying = robust.outliers(signal, gradients)
    messages.inform("robust-fit", f"The robust fit left out {outlying.mean():.2%} of the samples.")
    return np.where(outlying, np.float32(np.nan), signal)


def _layers(maps: dict[Metric, Floats], mask: Image) -> list[slices.Layer]:
    residual = Image.filled(100 * maps[RESIDUAL], mask)
    return [
        layer_of(FA, Image.filled(maps[FA], mask)),
        slices.Layer(Image.filled(1.4 * maps[DEC], mask), 0, 1),
        layer_of(MD, Image.filled(maps[MD], mask)),
        slices.Layer(residual, 0, 10, "residual (% of S0)", "magma"),
    ]
