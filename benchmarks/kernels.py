"""Our small kernels against the libraries that they stand in for, on one thread."""

from collections.abc import Callable, Iterator

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.denoise.gibbs import gibbs_removal
from dipy.denoise.localpca import mppca
from dipy.reconst.dti import TensorModel
from scipy import ndimage

from benchmarks.measure import faster, real_run, timed
from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image
from bidsapp.core.morphology import dilate
from bidsapp.core.scan import Scan
from bidsapp.methods.dwi import denoise, eigen, gibbs, shape, tensor
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.space.smoothing import FWHM_PER_SIGMA, blur
from bidsapp.system import threads
from tests.planting import read_with_brain


def run() -> Iterator[str]:
    with threads.limited(1):  # DIPY and SciPy use no more
        scan, brain = read_with_brain(real_run("02"))
        yield from _tensor_and_sampling(scan, brain)
        yield _eigenvectors(scan, brain)
        yield from _cleaning(*read_with_brain(real_run("07")))


def _tensor_and_sampling(scan: Scan, brain: Image) -> Iterator[str]:
    signal = np.ascontiguousarray(scan.volumes[:, brain.data & (scan.volumes > 0).all(axis=0)].T)
    model = TensorModel(gradient_table(scan.gradients.bvals, bvecs=scan.gradients.bvecs))

    def fa() -> Floats:
        evals, _ = tensor.decompose(tensor.fit(signal, scan.gradients).tensors)
        return shape.fractional_anisotropy(evals.clip(0))

    (ours_s, ours), (theirs_s, theirs) = timed(fa), timed(lambda: model.fit(signal).fa)
    gap = f"FA within {np.percentile(np.abs(ours - theirs), 99.9):.0e} in 99.9 % of voxels"
    yield faster("Tensor fit and FA", ours_s, "DIPY", theirs_s, gap)

    b0 = scan.mean_b0()
    points = b0.grid.part((slice(1, -1),) * 3).centres().reshape(-1, 3) + np.float32(0.7)
    ours_s, ours = timed(lambda: sample(b0, points))
    theirs_s, theirs = timed(
        lambda: ndimage.map_coordinates(b0.data, b0.grid.to_voxels(points).T, order=1)
    )
    gap = f"Within {np.abs(ours - theirs).max() / b0.data.max():.0e} of the maximum"
    yield faster("Trilinear sampling", ours_s, "SciPy", theirs_s, gap)

    voxel_mm = b0.grid.voxel_mm
    theirs_s, _ = timed(lambda: ndimage.gaussian_filter(b0.data, 8 / FWHM_PER_SIGMA / voxel_mm))
    yield faster("Smoothing by 8 mm", timed(lambda: blur(b0, 8))[0], "SciPy", theirs_s)
    theirs_s, _ = timed(lambda: ndimage.distance_transform_edt(~brain.data, voxel_mm) <= 8)
    ours_s, _ = timed(lambda: dilate(brain.data, 8, voxel_mm))
    yield faster("Growing a mask by 8 mm", ours_s, "SciPy", theirs_s)


def _cleaning(scan: Scan, brain: Image) -> Iterator[str]:
    def ours(work: Callable[..., None], given: object) -> Floats:
        volumes = scan.volumes.copy()
        work(volumes, given)
        return np.moveaxis(volumes, 0, -1)

    raw = scan.image.data
    for stage, own, peer in (
        ("MP-PCA", lambda: ours(denoise.denoise, brain.data), lambda: mppca(raw, mask=brain.data)),
        ("Gibbs removal", lambda: ours(gibbs.unring, 2), lambda: gibbs_removal(raw, inplace=False)),
    ):
        (ours_s, mine), (theirs_s, theirs) = timed(own), timed(peer, 1)
        gap = (mine - theirs)[brain.data].std() / (raw - theirs)[brain.data].std()
        yield faster(stage, ours_s, "DIPY", theirs_s, f"Differs by {gap:.2f} of what is removed")


def _eigenvectors(scan: Scan, brain: Image) -> str:
    """Of covariances of 125 voxels each, as denoising has."""
    signal = scan.volumes[: eigen.LARGEST, brain.data].T.astype(float)
    patches = signal[: len(signal) // 125 * 125].reshape(-1, 125, signal.shape[1])
    patches -= patches.mean(axis=1, keepdims=True)
    matrices = patches.transpose(0, 2, 1) @ patches
    ours_s, (ours, _) = timed(lambda: eigen.of_covariances(matrices))
    theirs_s, (theirs, _) = timed(lambda: np.linalg.eigh(matrices))
    gap = f"Values within {(np.abs(ours - theirs) / theirs[:, -1:]).max():.0e} of the largest"
    return faster(f"Eigenvectors, {signal.shape[1]} volumes", ours_s, "LAPACK", theirs_s, gap)
