"""Tensors in Log-Euclidean space (Arsigny et al., 2006), where any average is a tensor too."""

import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.image import Grid, Image, bounding_box
from bidsapp.methods.dwi import tensor
from bidsapp.methods.kernels import kernel
from bidsapp.methods.space.sampling import resample

LEAST_EVAL = 5e-5  # mm²/s. Noise takes eigenvalues to 0, which has no logarithm.
# With these weights on xx xy xz yy yz zz, the distance of two vectors is that of their matrices.
_WEIGHTS = np.sqrt([1.0, 2, 2, 1, 2, 1])
_EDGE_PERCENTILE = 75  # Perona and Malik take the edge's height from the differences' histogram
_TIME_STEP = 1 / 7  # stable with six neighbours


def logarithm(tensors: Floats) -> Floats:
    """Vectors (n, 6) for tensors (n, 6)."""
    evals, evecs = tensor.decompose(tensors)
    return (tensor.compose(np.log(evals.clip(LEAST_EVAL)), evecs) * _WEIGHTS).astype(np.float32)


def eigensystem(logs: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues (n, 3) and eigenvectors (n, 3, 3) of the tensors behind vectors (n, 6)."""
    evals, evecs = tensor.decompose(logs / _WEIGHTS)
    return np.exp(evals), evecs


def upsampled(tensors: Image, grid: Grid) -> Image:
    """The logarithms, interpolated trilinearly. Both images hold NaN outside the brain."""
    near = np.zeros(tensors.grid.shape, bool)
    corners = np.array(np.meshgrid(*((0, size - 1) for size in grid.shape))).reshape(3, -1).T
    voxels = tensors.grid.to_voxels(grid.to_world(corners)).astype(int)
    near[tuple(voxels.clip(0, np.array(near.shape) - 1).T)] = True
    part = tensors.part(bounding_box(near, margin=2))
    brain = part.with_data(np.isfinite(part.data[..., 0]))
    return resample(Image.filled(logarithm(part.data[brain.data]), brain, np.nan), grid)


def perona_malik(values: Floats, iterations: int, edge: float | None = None) -> Floats:
    """Diffuse channels (X, Y, Z, C) with the conductance exp(−(difference / edge)²).

    All channels share one conductance, so the result does not depend on how the head lay.
    Nothing flows to or from NaN.
    """
    if edge is None:
        steps = np.linalg.norm(np.diff(values[:, ::3, ::3], axis=0), axis=-1)
        edge = max(float(np.nanpercentile(steps, _EDGE_PERCENTILE)), 1e-6)
    values = np.ascontiguousarray(values, np.float32)
    for _ in range(iterations):
        values = _diffuse(values, edge)
    return values


@kernel
def _diffuse(values: Array, edge: float) -> Array:
    nx, ny, nz, channels = values.shape
    out = values.copy()
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                for a, b, c in ((i + 1, j, k), (i, j + 1, k), (i, j, k + 1)):
                    if a == nx or b == ny or c == nz:
                        continue
                    squares = 0.0
                    for n in range(channels):
                        squares += (values[a, b, c, n] - values[i, j, k, n]) ** 2
                    if squares == squares:
                        rate = _TIME_STEP * np.exp(-squares / edge**2)
                        for n in range(channels):
                            flow = rate * (values[a, b, c, n] - values[i, j, k, n])
                            out[i, j, k, n] += flow
                            out[a, b, c, n] -= flow
    return out
