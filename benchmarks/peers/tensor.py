"""The tensor and its maps, from file to file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import usage
from benchmarks.measure import LABELS, Comparison, real_run
from benchmarks.peers import mrtrix, staging
from benchmarks.usage import Usage
from bidsapp.core.arrays import Floats
from bidsapp.core.metric import Metric
from bidsapp.core.tensor_maps import TENSOR
from bidsapp.inputs.images.nifti import read_image
from bidsapp.methods.dwi import tensor
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.system import threads
from bidsapp.workflows.participant.models.tensor.maps import MAPS, tensor_map

# Every map that both make, with its flag in tensor2metric.
_MAPS = {"md": "adc", "v1": "vector"} | {n: n for n in ("fa", "ad", "rd", "cl", "cp", "cs")}
COMMANDS = (
    f"dwi2tensor dwi.nii.gz tensor.nii {staging.GRADIENTS} -mask mask.nii.gz",
    "tensor2metric tensor.nii -mask mask.nii.gz "
    + " ".join(f"-{flag} {name}.nii" for name, flag in _MAPS.items()),
)
_CHECKED = "tensor2metric tensor.nii -fa fa.nii -value l3.nii -num 3"


def run() -> Iterator[Comparison]:
    ours, theirs, gaps = Usage(), Usage(), []
    for label in LABELS:
        with staging.staged(real_run(label)) as folder:
            ours += usage.of_call(_fit, folder, repeats=4)[0]
            theirs += mrtrix.run(folder, *COMMANDS, repeats=3)
            weighted = np.median(_gaps(folder))
            _fit(folder, weighted=False)
            mrtrix.run(folder, f"{COMMANDS[0]} -ols -iter 0")
            gaps.append((np.percentile(_gaps(folder), 99), weighted))
    plain, weighted = np.max(gaps, axis=0)
    quality = (
        f"By OLS, FA is within {plain:.0e} in 99 % of each brain. "
        f"As timed, each with its own weights, the median gap is at most {weighted:.3f}"
    )
    peer = "`dwi2tensor`, `tensor2metric`"
    stage = f"Tensor and {len(_MAPS)} maps, {len(LABELS)} scans"
    yield Comparison(stage, peer, ours, theirs, 2, quality, plain < 1e-4 and weighted < 0.01)


def _gaps(folder: Path) -> Floats:
    """Where no sample and no eigenvalue is 0 or less, as the two fix those in their own ways."""
    mrtrix.run(folder, _CHECKED)
    found, brain = staging.read(folder)
    names = "fa.nii.gz", "fa.nii", "l3.nii"
    ours, theirs, least = (read_image(folder / name).reordered().data for name in names)
    usable = brain.data & (found.scan.volumes > 0).all(axis=0) & (least > 0)
    return np.abs(ours - theirs)[usable]


def _fit(folder: Path, weighted: bool = True) -> None:
    found, brain = staging.read(folder)
    fitted = tensor.fit(found.scan.signal(brain.data), found.scan.gradients, weighted)
    evals, evecs = tensor.decompose(fitted.tensors)
    evals, stored = evals.clip(0), brain.filler(found.stored.affine)

    def write(metric: Metric) -> None:
        image = stored(tensor_map(metric, fitted, evals, evecs))
        Writer().image(folder / f"{metric}.nii.gz", image, None)

    threads.each(write, [TENSOR, *(metric for metric in MAPS if metric.name in _MAPS)])
