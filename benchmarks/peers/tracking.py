"""FACT beside MRtrix3's tckgen, from file to file, with the same seeds and limits."""

import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks import cohort, usage
from benchmarks.measure import Comparison
from benchmarks.peers import mrtrix
from benchmarks.usage import Usage
from bidsapp.core.image import Image
from bidsapp.core.tensor_maps import FA, V1
from bidsapp.inputs.images.nifti import read_image
from bidsapp.methods.tracts.index import FibreIndex
from bidsapp.methods.tracts.streamlines import Streamlines
from bidsapp.methods.tracts.tracking import DirectionField, Limits
from bidsapp.outputs.derivatives import tractograms
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.system import threads

LIMITS = Limits()


@dataclass
class Contest:
    """One scan's maps, in a folder where both trackers read and write."""

    folder: Path
    fa: Image
    v1: Image

    @classmethod
    def of(cls, files: ScanFiles, folder: Path) -> "Contest":
        copies = (shutil.copyfile(files.native(n), folder / f"{n}.nii.gz") for n in (FA, V1))
        fa, v1 = map(read_image, copies)
        Writer().image(folder / "v.nii.gz", v1.with_data(v1.data * fa.data[..., None]), None)
        Writer().image(folder / "seeds.nii.gz", fa.with_data(fa.data > LIMITS.min_fa), None)
        return cls(folder, fa, v1)

    def ours(self, per_axis: int) -> Streamlines:
        field = DirectionField.of(self.v1, self.fa, LIMITS)
        return field.track(field.seeds(self.fa.grid.voxel_mm.max() / per_axis))

    def ours_from_file_to_file(self, per_axis: int) -> None:
        fa, v1 = threads.each(read_image, [self.folder / "fa.nii.gz", self.folder / "v1.nii.gz"])
        lines = Contest(self.folder, fa, v1).ours(per_axis)
        with Writer().opened(self.folder / "ours.trx") as file:
            tractograms.write(file, "trx", lines.points, lines.starts, attributes={}, grid=fa.grid)

    def run_tckgen(self, per_axis: int, repeats: int = 1) -> Usage:
        words = (
            f"tckgen v.nii.gz theirs.tck -algorithm FACT -seed_grid_per_voxel seeds.nii.gz "
            f"{per_axis} -select 0 -cutoff {LIMITS.min_fa} -angle {LIMITS.max_angle_deg} "
            f"-minlength {LIMITS.min_length_mm}"
        )
        return mrtrix.run(self.folder, words, repeats=repeats)

    def theirs(self) -> Streamlines:
        lines = nib.streamlines.load(self.folder / "theirs.tck").streamlines
        return Streamlines.of(lines.get_data(), [len(line) for line in lines])

    def correlation(self, first: Streamlines, second: Streamlines) -> float:
        """Of the densities in the voxels that either reaches."""
        a, b = (FibreIndex.of(lines, self.fa.grid).density().data for lines in (first, second))
        return float(np.corrcoef(a[a + b > 0], b[a + b > 0])[0, 1])


def run() -> Iterator[Comparison]:
    with tempfile.TemporaryDirectory() as name:
        folder, only = Path(name), ["--participant-label", "02", "--analyses", "vba"]
        contest = Contest.of(cohort.processed(folder / "out", *only)[0], folder)
        for per_axis in (1, 2):
            yield _compare(contest, per_axis)


def _compare(contest: Contest, per_axis: int) -> Comparison:
    used = [
        usage.of_call(contest.ours_from_file_to_file, per_axis, repeats=6)[0],
        contest.run_tckgen(per_axis, repeats=5),
    ]
    both = contest.ours(per_axis), contest.theirs()
    per_km = [took * (1e6 / lines.lengths_mm.sum()) for took, lines in zip(used, both, strict=True)]
    stage, r = f"FACT per km, seeds a voxel: {per_axis**3}", contest.correlation(*both)
    return Comparison(stage, "`tckgen`", *per_km, 10, f"Densities agree at r = {r:.2f}", r >= 0.9)
