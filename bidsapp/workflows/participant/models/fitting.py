"""Run a map source on a corrected scan, and write its maps, their sidecars and their picture."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from bidsapp.core.arrays import Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Image
from bidsapp.core.metric import Metric
from bidsapp.core.scan import Scan
from bidsapp.errors import VoxtractError
from bidsapp.inputs.files import read_json
from bidsapp.inputs.images.nifti import read_mask
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.headers import map_sidecar
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import slices
from bidsapp.outputs.figures.group_figures import value_axis
from bidsapp.system import threads
from bidsapp.workflows.common import derivatives
from bidsapp.workflows.engine.steps import Step, Steps
from bidsapp.workflows.participant.models.source import MapSource, offered_metrics

Runs = Sequence[Mapping[str, Any]]  # as the sidecar of the corrected scan lists them


@dataclass(frozen=True, eq=False)
class CorrectedScan:
    """What a source fits. `name` is that of its file, for messages."""

    scan: Scan
    mask: Image
    runs: Runs
    name: str


@dataclass(frozen=True, eq=False)
class Fitted:
    """`maps` hold the mask's voxels, and may be more than the source's metrics.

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


def metrics_in(files: ScanFiles) -> list[Metric]:
    """Those that the scan has maps of."""
    return [metric for metric in offered_metrics().values() if files.native(metric).is_file()]


def layer_of(metric: Metric, image: Image) -> slices.Layer:
    """From 0 to the top of the metric's range."""
    label, scale = value_axis(metric)
    top = scale * (metric.span or float(image.data.max()))
    return slices.Layer(image.with_data(scale * image.data), 0, top, label)


def picture(layers: Sequence[slices.Layer], mask: Image) -> bytes:
    cuts = slices.spread(mask, 2, (0.25, 0.42, 0.55, 0.7))
    cuts += slices.spread(mask, 1, (0.48,)) + slices.spread(mask, 0, (0.49,))
    return slices.picture([slices.Strip([layer], cuts) for layer in layers], mask)


def _fit(
    files: ScanFiles, runs: Runs, source: MapSource[Any], settings: Any, out: Writer
) -> qc.Values:
    acquisition, mask = derivatives.read_preprocessed(files), read_mask(files.mask).reordered()
    fitted = source.fit(
        CorrectedScan(acquisition.scan, mask, runs, files.preprocessed.name), settings
    )
    stored = mask.filler(acquisition.stored.affine)
    about = {"Parameters": asdict(settings), "Methods": fitted.methods}
    about["Volumes"] = fitted.volumes.describe()

    def write(metric: Metric) -> None:
        sidecar = map_sidecar(metric, source.title) | about
        out.image(files.native(metric), stored(fitted.maps[metric]), sidecar)

    threads.each(write, fitted.maps)
    out.file(files.figure(source.name), picture(fitted.layers, mask))
    return fitted.quality
