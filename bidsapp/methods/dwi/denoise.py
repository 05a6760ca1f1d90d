"""MP-PCA (Veraart et al., 2016): in each patch, drop the components that noise explains.

Overlapping patches are averaged, and those that keep fewer components weigh more (Manjón et
al., 2013). As they overlap, only every third is needed along each axis; or, with few volumes, every
second, on the black squares of a chessboard. Those at the edges all stay.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bidsapp.core.arrays import Array, Bools, Floats, Ints
from bidsapp.methods.dwi import eigen
from bidsapp.methods.kernels import kernel
from bidsapp.system import threads

MIN_VOLUMES = 12  # with fewer, hardly any component is noise alone
_NOISE_PATCHES = 400
_BATCH_VALUES = 1 << 18


def patch_side(volumes: int) -> int:
    """A patch has more voxels than there are volumes."""
    return next(side for side in range(5, 99, 2) if side**3 > volumes)


def denoise(volumes: Floats, wanted: Bools, stride: int | None = None) -> None:
    """Denoise volumes (n, X, Y, Z) in place, in the patches that touch the mask `wanted`."""
    side = patch_side(len(volumes))
    is_chequered = not stride and len(volumes) <= 48
    stride = stride or side // 2 + (len(volumes) > 48)
    starts = [np.union1d(np.arange(0, n - side, stride), [n - side]) for n in wanted.shape]
    total, weight = np.zeros(volumes.shape, np.float32), np.zeros(wanted.shape, np.float32)

    def slab(x: int) -> tuple[Floats, Floats]:
        touched = sliding_window_view(wanted[x : x + side].any(axis=0), (side, side))
        j, k = np.nonzero(touched[np.ix_(starts[1], starts[2])].any(axis=(2, 3)))
        if is_chequered:
            kept = ((x // stride + j + k) % 2 == 0) | (j == 0) | (j >= len(starts[1]) - 2)
            j, k = j[kept], k[kept]
        return _slab(volumes[:, x : x + side], starts[1][j], starts[2][k])

    starts[0] = np.array([x for x in starts[0] if wanted[x : x + side].any()], int)
    for x, (sums, weights) in zip(starts[0], threads.stream(slab, starts[0]), strict=True):
        total[:, x : x + side] += np.moveaxis(sums, -1, 0)
        weight[x : x + side] += weights
    done = (weight > 0) & volumes.any(axis=0)

    def average(n: int) -> None:
        np.divide(total[n].clip(0), weight, out=volumes[n], where=done)

    threads.each(average, range(len(volumes)))


def noise_level(volumes: Floats, brain: Bools) -> float | None:
    """The noise's standard deviation in a typical patch of brain; None where it cannot be told."""
    side = patch_side(len(volumes))
    if len(volumes) < MIN_VOLUMES or min(brain.shape) < side:
        return None
    centres = np.argwhere(brain)
    centres = centres[np.linspace(0, len(centres) - 1, _NOISE_PATCHES).astype(int)]
    i, j, k = (centres - side // 2).clip(0, np.array(brain.shape) - side).T
    patches = sliding_window_view(volumes, (side,) * 3, axis=(1, 2, 3))[:, i, j, k]
    patches = patches.reshape(len(volumes), -1, side**3).transpose(1, 2, 0).astype(float)
    spectrum = np.linalg.eigvalsh(_covariance(patches - patches.mean(axis=1, keepdims=True)))
    return float(np.sqrt(np.median(_noise_variance(spectrum, side**3)).clip(0)))


def _slab(volumes: Floats, ys: Ints, zs: Ints) -> tuple[Floats, Floats]:
    """Weighted sums (side, Y, Z, n) of the patches that start at ys and zs, and the weights."""
    count, side = volumes.shape[:2]
    data = np.ascontiguousarray(np.moveaxis(volumes, 0, -1))
    sums, weights = np.zeros(data.shape, np.float32), np.zeros(data.shape[1:3], np.float32)
    batch = eigen.AT_ONCE if count <= eigen.LARGEST else max(_BATCH_VALUES // (side**3 * count), 1)
    for at in range(0, len(ys), batch):
        y, z = ys[at : at + batch], zs[at : at + batch]
        patches, means = _centred_patches(data, y, z)
        projection, weight = _onto_signal(patches)
        _add_patches(patches @ projection, means, weight, y, z, sums, weights)
    return sums, weights


def _onto_signal(patches: Floats) -> tuple[Floats, Floats]:
    """For centred patches (p, voxels, n), what takes out their noise, and their weights."""
    _, voxels, count = patches.shape
    spectrum, basis = eigen.of_covariances(_covariance(patches))
    edge = (1 + np.sqrt(count / voxels)) ** 2 * _noise_variance(spectrum, voxels)
    kept = spectrum >= edge[:, None]
    signal = basis * kept[:, None]
    return signal @ signal.transpose(0, 2, 1), (1 / (1 + kept.sum(axis=1))).astype(np.float32)


@kernel
def _centred_patches(data: Array, ys: Array, zs: Array) -> tuple[Array, Array]:
    side, count = len(data), data.shape[3]
    patches = np.empty((len(ys), side**3, count), np.float32)
    means = np.zeros((len(ys), count), np.float32)
    for p in range(len(ys)):
        mean = means[p]
        for i, j, k in np.ndindex(side, side, side):
            voxel = data[i, ys[p] + j, zs[p] + k]
            for n in range(count):
                mean[n] += voxel[n]
        for n in range(count):
            mean[n] /= side**3
        for i, j, k in np.ndindex(side, side, side):
            voxel, row = data[i, ys[p] + j, zs[p] + k], patches[p, (i * side + j) * side + k]
            for n in range(count):
                row[n] = voxel[n] - mean[n]
    return patches, means


@kernel
def _add_patches(
    patches: Array, means: Array, own: Array, ys: Array, zs: Array, sums: Array, weights: Array
) -> None:
    side = len(sums)
    for p in range(len(ys)):
        mean, weight = means[p], own[p]
        for i, j, k in np.ndindex(side, side, side):
            voxel, row = sums[i, ys[p] + j, zs[p] + k], patches[p, (i * side + j) * side + k]
            for n in range(len(mean)):
                voxel[n] += weight * (row[n] + mean[n])
            if i == 0:
                weights[ys[p] + j, zs[p] + k] += weight


def _covariance(centred: Floats) -> Floats:
    return (centred.transpose(0, 2, 1) @ centred).astype(float) / centred.shape[1]


def _noise_variance(spectrum: Floats, voxels: int) -> Floats:
    """The mean of as many of the rising eigenvalues as fit the Marchenko–Pastur law's width."""
    counts = np.arange(1, spectrum.shape[1] + 1)
    means = spectrum.cumsum(axis=1) / counts
    fits = spectrum - spectrum[:, :1] <= 4 * np.sqrt(counts / voxels) * means
    fits[:, 0] = True
    return means[np.arange(len(means)), (fits * counts).argmax(axis=1)]
