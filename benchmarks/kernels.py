"""Our small kernels against the libraries that they stand in for, on one thread."""

from collections.abc import Iterator

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import ndimage

from benchmarks.measure import DATA, Comparison, timed
from bidsapp import threads
from bidsapp.arrays import Floats
from bidsapp.inputs.dataset import Run
from bidsapp.inputs.scans import read_run
from bidsapp.methods.dwi import shape, tensor
from bidsapp.methods.dwi.mask import brain_mask
from bidsapp.methods.space.sampling import sample


def run() -> Iterator[Comparison]:
    scan = read_run(Run.beside(DATA / "scans/sub-02/dwi/sub-02_dwi.nii.gz")).scan
    b0 = scan.mean_b0()
    brain = brain_mask(b0, scan.mean_weighted()).data & (scan.volumes > 0).all(axis=0)
    signal = np.ascontiguousarray(scan.volumes[:, brain].T)
    model = TensorModel(gradient_table(scan.gradients.bvals, bvecs=scan.gradients.bvecs))

    def fa() -> Floats:
        evals, _ = tensor.decompose(tensor.fit(signal, scan.gradients).tensors)
        return shape.fractional_anisotropy(evals.clip(0))

    with threads.limited(1):
        (ours_s, ours), (theirs_s, theirs) = timed(fa), timed(lambda: model.fit(signal).fa)
        gap = f"FA within {np.percentile(np.abs(ours - theirs), 99.9):.0e} in 99.9 % of voxels"
        yield Comparison("Tensor fit and FA", "DIPY", ours_s, theirs_s, gap)

        points = b0.grid.part((slice(1, -1),) * 3).centres().reshape(-1, 3) + np.float32(0.7)
        ours_s, ours = timed(lambda: sample(b0, points))
        theirs_s, theirs = timed(
            lambda: ndimage.map_coordinates(b0.data, b0.grid.to_voxels(points).T, order=1)
        )
        gap = f"within {np.abs(ours - theirs).max() / b0.data.max():.0e} of the maximum"
        yield Comparison("Trilinear sampling", "SciPy", ours_s, theirs_s, gap)
