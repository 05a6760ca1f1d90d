"""Run a map source on a corrected scan, and write its maps, their sidecars and their picture."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Image
from bidsapp.core.metric import Metric
from bidsapp.core.scan import Scan
from bidsapp.core.tensor_maps import MODEL
from bidsapp.errors import BadDataError, VoxtractError
from bidsapp.inputs.files import read_json
from bidsapp.inputs.images.nifti import read_mask
from bidsapp.methods.dwi import echoes
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.headers import map_sidecar
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import pictures, slices
from bidsapp.outputs.figures.group_figures import value_axis
from bidsapp.system import threads
from bidsapp.workflows.common import derivatives
from bidsapp.workflows.engine.steps import Step, Steps
from bidsapp.workflows.participant.models.source import MapSource, offered_metrics

Runs = Sequence[Mapping[str, Any]]  # as the sidecar of the corrected scan lists them


@dataclass(frozen=True, eq=False)
class CorrectedScan:
    """What a source fits. `name` is that of its file, for messages.

    All volumes are `usable`, unless the source takes one echo time alone.
    """

    scan: Scan
    mask: Image
    runs: Runs
    name: str
    usable: Bools


@dataclass(frozen=True, eq=False)
class Fitted:
    """`maps` hold the mask's voxels, with NaN for what is absent. They may outnumber the metrics.

    `methods` is for a paper, `volumes` are those that were fitted, and `layers` are drawn.
    """

    maps: Mapping[Metric, Floats]
    methods: str
    volumes: GradientTable
    layers: Sequence[slices.Layer]
    quality: qc.Values = field(default_factory=dict)


def step_of(source: MapSource[Any]) -> Step[qc.Values]:
    return Step(source.name, source.version, qc.Values)


def scan_inputs(files: ScanFiles) -> list[Path]:
    return [*derivatives.preprocessed_run(files).files, files.mask]


def fit_maps(steps: Steps, files: ScanFiles, source: MapSource[Any], settings: Any) -> qc.Values:
    """`settings` are those that the source declares."""
    runs = read_json(sidecar_of(files.preprocessed))["Runs"]
    key, work = asdict(settings) | {"the runs": runs}, partial(_fit, files, runs, source, settings)
    quality = steps.run(step_of(source), str(files.id), key, scan_inputs(files), work)
    if lacking := [str(metric) for metric in source.metrics if not files.native(metric).is_file()]:
        raise VoxtractError(
            f"The map source '{source.name}' gave no map of {', '.join(lacking)}. If its code has "
            "changed, raise its version."
        )
    return quality


def usable_volumes(
    source: MapSource[Any], settings: Any, gradients: GradientTable, runs: Runs, names: str
) -> Bools:
    """It raises if none serve the source. Of several echo times, the commonest is tried first."""
    source.require(gradients, settings, names)
    echo = np.repeat(
        echoes.numbered([run["EchoTime"] for run in runs]), [r["Volumes"] for r in runs]
    )
    if not source.one_echo_time or echo.max() < 1:
        return np.ones(len(gradients), bool)
    for number in np.argsort(-np.bincount(echo[echo >= 0]), kind="stable"):
        with suppress(BadDataError):
            source.require(gradients[echo == number], settings, names)
            return echo == number
    times = sorted({round(1000 * run["EchoTime"]) for run in runs if run["EchoTime"]})
    raise BadDataError(
        f"{names} has its shells at echo times of {' and '.join(map(str, times))} ms, and tissue "
        f"and water fade with that at different rates. {source.title} needs {source.needs}. Leave "
        f"{', '.join(map(str, source.metrics))} out of --metrics, or this participant out."
    )


def metrics_in(files: ScanFiles) -> list[Metric]:
    """Those that the scan has maps of."""
    fitted = [metric for metric in offered_metrics().values() if files.native(metric).is_file()]
    return fitted + derivatives.imported_metrics(files)


def layer_of(metric: Metric, image: Image) -> slices.Layer:
    """From 0 to the top of the metric's range."""
    label, scale = value_axis(metric)
    top = scale * (metric.span or float(image.data.max()))
    return slices.Layer(image.with_data(scale * image.data), 0, top, label)


def picture(layers: Sequence[slices.Layer], mask: Image) -> bytes:
    cuts = slices.overview_cuts(mask)
    return pictures.picture([slices.Strip([layer], cuts) for layer in layers], mask)


def _fit(
    files: ScanFiles, runs: Runs, source: MapSource[Any], settings: Any, out: Writer
) -> qc.Values:
    acquisition, mask = derivatives.read_preprocessed(files), read_mask(files.mask).reordered()
    scan, names = acquisition.scan, ", ".join(run["Name"] for run in runs)
    usable = usable_volumes(source, settings, scan.gradients, runs, names)
    fitted = source.fit(CorrectedScan(scan, mask, runs, files.preprocessed.name, usable), settings)
    stored = mask.filler(acquisition.stored.affine)
    about = {"Parameters": asdict(settings), "Methods": fitted.methods}
    about["Volumes"] = fitted.volumes.describe()
    if source.name != MODEL:  # to 100, as scanners set one protocol's b a little apart
        nominal = replace(fitted.volumes, bvals=fitted.volumes.shells.round(-2))
        about["Shells"] = f"b {', '.join(level for _, level in nominal.levels())}"

    def write(metric: Metric) -> None:
        sidecar = map_sidecar(metric, source.title) | about
        out.image(
            files.native(metric),
            stored(fitted.maps[metric]),
            sidecar,
            keeps_nan=source.name != MODEL,
        )

    threads.each(write, fitted.maps)
    out.file(files.figure(source.name), picture(fitted.layers, mask))
    return fitted.quality
