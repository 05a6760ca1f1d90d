"""A run on its way through the corrections."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.core.image import Image
from bidsapp.core.scan import Scan
from bidsapp.errors import BadDataError
from bidsapp.inputs.bids.scans import Acquisition
from bidsapp.methods.dwi.denoise import noise_level
from bidsapp.methods.dwi.mask import brain_mask

_MASKING_B = 1200.0


@dataclass(eq=False)
class DwiRun:
    """`scan` is changed in place. `kept` gives the place in the file of each of its volumes."""

    acquisition: Acquisition
    scan: Scan
    kept: Ints
    gain: float = 1.0
    drifts: Floats | None = None  # each volume was divided by these

    @classmethod
    def of(cls, acquisition: Acquisition) -> "DwiRun":
        return cls(acquisition, acquisition.scan, acquisition.kept)

    @property
    def name(self) -> str:
        return self.acquisition.run.image.name

    @property
    def weighted_volumes(self) -> int:
        return int((~self.scan.gradients.is_b0).sum())

    @cached_property
    def brain(self) -> Image:
        """The mask of the run as it came."""
        return find_brain(self.scan, self.name)

    def number(self, key: str) -> float | None:
        """A positive number from the sidecar."""
        try:
            value = float(self.acquisition.metadata[key])
        except (KeyError, TypeError, ValueError):
            return None
        return value if 0 < value < np.inf else None

    @cached_property
    def noise(self) -> float | None:
        """Of the run as it came, so first to be asked for before it is cleaned."""
        return noise_level(self.scan.volumes, self.brain.data)

    def keep(self, volumes: Bools) -> None:
        self.scan, self.kept = self.scan.subset(volumes), self.kept[volumes]

    def keep_b0s(self) -> None:
        self.keep(self.scan.gradients.is_b0)

    def scale(self, gain: float) -> None:
        self.scan.volumes[...] *= np.float32(gain)
        self.gain *= gain


def find_brain(scan: Scan, names: str) -> Image:
    is_b0, bvals = scan.gradients.is_b0, scan.gradients.bvals
    weighted = ~is_b0 if (~is_b0).any() else is_b0
    # A lower b leaves the scalp and the eyes bright, and a higher one adds little but noise.
    misfit = np.abs(np.log(np.maximum(bvals, 1) / _MASKING_B))
    weighted = weighted & (misfit <= misfit[weighted].min() + np.log(2))
    brain = brain_mask(scan.mean(is_b0 if is_b0.any() else weighted), scan.mean(weighted))
    if not brain.data.any():
        raise BadDataError(f"No brain was found in {names}. Is the image empty? Look at it.")
    return brain
