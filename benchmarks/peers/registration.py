"""The real FA maps to one real template, affinely and then deformably, on one thread."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import cohort, usage
from benchmarks.measure import DATA, Comparison
from benchmarks.usage import Usage
from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image
from bidsapp.core.tensor_maps import FA
from bidsapp.methods.space import registration
from bidsapp.methods.space.sampling import resample
from bidsapp.methods.space.smoothing import blur
from bidsapp.system import threads
from bidsapp.workflows.common import derivatives, standard_space
from bidsapp.workflows.spaces import targets

_TOLERANCE = 0.02


def run() -> Iterator[Comparison]:
    from benchmarks.peers import dipy_stages

    fine = targets.read_fa(DATA / "skeleton/FMRIB58_FA_1mm.nii.gz")
    fixed = resample(fine.with_data(blur(fine, 1.5) * (fine.data > 0)), standard_space.GRID)
    with tempfile.TemporaryDirectory() as name:
        scans = cohort.processed(Path(name), "--analyses", "vba", "--exclude", "07")
        maps = [derivatives.read_maps(files, [FA])[0].reordered() for files in scans]
    used, agreement = [], []
    for method in (_register, dipy_stages.register):
        took, moved = zip(*(usage.of_call(method, fixed, fa) for fa in maps), strict=True)
        used.append(sum(took, Usage()))
        pairs = itertools.combinations(map(fixed.with_data, moved), 2)
        agreement.append(np.mean([registration.similarity(*pair) for pair in pairs]))
    quality = f"Pairwise r of FA is {agreement[0]:.3f}, against {agreement[1]:.3f}"
    stage, sound = f"Registration, {len(maps)} scans, 1 thread", np.diff(agreement)[0] < _TOLERANCE
    yield Comparison(stage, "DIPY affine and SyN", *used, 5, quality, sound)


def _register(fixed: Image, moving: Image) -> Floats:
    with threads.limited(1):  # DIPY uses no more
        return registration.register(fixed, moving).pull(moving, fixed.grid).zero_filled().data
