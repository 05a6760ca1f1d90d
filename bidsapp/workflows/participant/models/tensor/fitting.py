"""Fit the tensor, and write its maps."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Image
from bidsapp.core.metric import METRICS, Metric
from bidsapp.inputs.bids.scans import require_tensor_data
from bidsapp.inputs.files import read_json
from bidsapp.inputs.images.nifti import read_mask
from bidsapp.methods.dwi import robust, shape, tensor
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.headers import tensor_sidecar
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import slices
from bidsapp.outputs.figures.group_figures import value_axis
from bidsapp.settings.levels import Tensor
from bidsapp.system import threads
from bidsapp.workflows.common import derivatives
from bidsapp.workflows.engine.steps import Step, Steps
from bidsapp.workflows.participant.models.tensor.fitted_volumes import Runs, choose_volumes

STEP = Step("tensor", 2, qc.Values)
FITS = {
    "ols": "ordinary least squares",
    "wls": "weighted least squares",
    "robust": "weighted least squares, without outlying samples (Chang et al., 2005)",
}
MAPS = METRICS | {
    "s0": Metric("S0", "Fitted signal without diffusion weighting", "arbitrary"),
    "residual": Metric("Residual", "Root-mean-square residual of the fit, over S0"),
    "evals": Metric("Eigenvalues", "Eigenvalues in falling order, none below 0", "mm²/s"),
    "v1": Metric("V1", "First eigenvector, in world (RAS) axes"),
    "v2": Metric("V2", "Second eigenvector, in world (RAS) axes"),
    "v3": Metric("V3", "Third eigenvector, in world (RAS) axes"),
    "dec": Metric("Direction", "FA times the first eigenvector's absolute value, in world axes"),
    "diffusivity": Metric("Tensor", "The tensor in world (RAS) axes: xx xy xz yy yz zz", "mm²/s"),
}


def fit_tensor(steps: Steps, files: ScanFiles, settings: Tensor) -> qc.Values:
    inputs = [*derivatives.preprocessed_run(files).files, files.mask]
    runs = read_json(sidecar_of(files.preprocessed))["Runs"]
    key, work = asdict(settings) | {"the runs": runs}, partial(_fit, files, runs, settings)
    return steps.run(STEP, str(files.id), key, inputs, work)


def tensor_map(name: str, fitted: tensor.TensorFit, evals: Floats, evecs: Floats) -> Floats:
    """Values (n, ...) for a name in `MAPS`. No eigenvalue may be negative."""

    def vector(n: int) -> Floats:
        return evecs[:, :, n] * (fitted.s0 > 0)[:, None]

    makers: dict[str, Callable[[], Floats]] = {
        **{name: partial(measure, evals) for name, measure in shape.MEASURES.items()},
        "s0": lambda: fitted.s0,
        "residual": lambda: fitted.residual,
        "evals": lambda: evals,
        "dec": lambda: np.abs(vector(0)) * shape.fractional_anisotropy(evals)[:, None],
        "diffusivity": lambda: tensor.compose(evals, evecs),
        **{f"v{n + 1}": partial(vector, n) for n in range(3)},
    }
    return makers[name]().astype(np.float32)


def described(name: str) -> dict[str, Any]:
    about = {"Description": MAPS[name].description, "Units": MAPS[name].unit or "1"}
    return about | tensor_sidecar(name)


def figure(layers: list[slices.Layer], mask: Image) -> bytes:
    cuts = slices.spread(mask, 2, (0.25, 0.42, 0.55, 0.7))
    cuts += slices.spread(mask, 1, (0.48,)) + slices.spread(mask, 0, (0.49,))
    return slices.picture([slices.Strip([layer], cuts) for layer in layers], mask)


def _fit(files: ScanFiles, runs: Runs, settings: Tensor, out: Writer) -> qc.Values:
    acquisition = derivatives.read_preprocessed(files)
    scan, mask = acquisition.scan, read_mask(files.mask).reordered()
    volumes = choose_volumes(scan.gradients, runs, settings.max_b)
    gradients = scan.gradients[volumes.chosen]
    require_tensor_data(gradients, files.preprocessed.name)

    signal = volumes.signal(scan, mask.data)
    kept = _without_outliers(signal, gradients) if settings.fit == "robust" else signal
    fitted = tensor.fit(kept, gradients, weighted=settings.fit != "ols")
    evals, evecs = tensor.decompose(fitted.tensors)
    evals = evals.clip(0)  # noise can make them negative

    shells = ", ".join(level for _, level in gradients.levels())
    methods = f"The diffusion tensor was fitted to b = {shells} s/mm² by {FITS[settings.fit]}."
    if volumes.is_mixed:
        methods += " Each volume was taken relative to the b0 images of its own echo time."

    stored = mask.filler(acquisition.stored.affine)

    def write(name: str) -> Floats:
        values = tensor_map(name, fitted, evals, evecs)
        out.image(
            files.native(name),
            stored(values),
            described(name)
            | {"Parameters": asdict(settings), "Methods": methods, "Volumes": gradients.describe()},
        )
        return values

    maps = dict(zip(MAPS, threads.each(write, MAPS), strict=True))
    out.file(files.figure("tensor"), _figure(maps, mask))
    b0, weighted = (signal[:, own].mean(axis=1) for own in (gradients.is_b0, ~gradients.is_b0))
    implausible = (evals[:, 2] <= 0) | (weighted > b0) | (signal < 0).any(axis=1)
    return {
        "volumes_used": len(gradients),
        "max_b": float(gradients.shells.max()),
        "mean_fa": float(maps["fa"].mean()),
        "median_md": float(np.median(maps["md"])),
        "tensor_residual": float(np.median(maps["residual"])),
        "implausible_percent": 100 * float(implausible.mean()),
    }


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


def md_layer(md: Image) -> slices.Layer:
    label, scale = value_axis("md")
    return slices.Layer(md.with_data(scale * md.data), 0, 3, label)


def _figure(maps: dict[str, Floats], mask: Image) -> bytes:
    layers = [
        slices.Layer(Image.filled(maps["fa"], mask), 0, 1, "FA"),
        slices.Layer(Image.filled(1.4 * maps["dec"], mask), 0, 1),
        md_layer(Image.filled(maps["md"], mask)),
        slices.Layer(
            Image.filled(100 * maps["residual"], mask), 0, 10, "residual (% of S0)", "magma"
        ),
    ]
    return figure(layers, mask)
