"""The tensor and its maps, from file to file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import usage
from benchmarks.measure import LABELS, Comparison, real_run
from benchmarks.peers import mrtrix, staging
from benchmarks.usage import Usage
from bidsapp import threads
from bidsapp.image import Image
from bidsapp.inputs.nifti import read_image
from bidsapp.methods.dwi import tensor
from bidsapp.outputs.writer import Writer
from bidsapp.workflows.tensor import tensor_maps

# Every map that both make, with its flag in tensor2metric.
_MAPS = {"md": "adc", "v1": "vector"} | {n: n for n in ("fa", "ad", "rd", "cl", "cp", "cs")}
COMMANDS = (
    f"dwi2tensor dwi.nii.gz tensor.nii {staging.GRADIENTS} -mask mask.nii.gz",
    "tensor2metric tensor.nii -mask mask.nii.gz "
    + " ".join(f"-{flag} {name}.nii" for name, flag in _MAPS.items()),
)
_TOLERANCE = 0.01  # the two weight their samples a little differently


def run() -> Iterator[Comparison]:
    ours, theirs, gaps = Usage(), Usage(), []
    for label in LABELS:
        with staging.staged(real_run(label)) as folder:
            ours += usage.of_call(_fit, folder, repeats=4)[0]
            theirs += mrtrix.run(folder, *COMMANDS, repeats=3)
            found, brain = staging.read(folder)
            first, second = (read_image(folder / n).reordered() for n in ("fa.nii.gz", "fa.nii"))
            usable = brain.data & (found.scan.volumes > 0).all(axis=0)
            gaps.append(np.percentile(np.abs(first.data - second.data)[usable], 95))
    quality = f"FA within {max(gaps):.4f} in 95 % of each brain"
    peer = "`dwi2tensor`, `tensor2metric`"
    stage = f"Tensor and {len(_MAPS)} maps, {len(LABELS)} scans"
    yield Comparison(stage, peer, ours, theirs, 2, quality, max(gaps) < _TOLERANCE)


def _fit(folder: Path) -> None:
    found, brain = staging.read(folder)
    fitted = tensor.fit(found.scan.volumes[:, brain.data].T, found.scan.gradients)
    made = tensor_maps(fitted, *tensor.decompose(fitted.tensors))

    def write(name: str) -> None:
        image = Image.filled(made[name], brain).reordered(found.stored.affine)
        Writer().image(folder / f"{name}.nii.gz", image, None)

    threads.each(write, ["diffusivity", *_MAPS])
