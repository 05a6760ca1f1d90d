"""Constrained spherical deconvolution (Tournier et al., 2007): the fibres' orientations in a voxel.

With several shells, grey matter and fluid take their part of the signal (Jeurissen et al., 2014).
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.gradients import GradientTable, spiral
from bidsapp.methods.dwi import shape, tensor
from bidsapp.methods.kernels import inlined, kernel
from bidsapp.system import threads

FEWEST_DIRECTIONS, FOR_CROSSINGS = 12, 20
_FOR_ORDER_8 = 28
_SAME_DEG = 3.0
_RESPONSE_VOXELS = 400
_CONSTRAINED = spiral(200)
_PUSH, _NORM = 1.0, 2e-4  # the weights of negative amplitudes, and of the coefficients' size
_MOST_ROUNDS, _CHUNK, _AT_ONCE = 30, 1024, 64
_ROUND_TO = 32  # entries of a matrix, as the processor would take the odd ones singly


def distinct_directions(gradients: GradientTable) -> int:
    vectors = gradients.bvecs[~gradients.is_b0]
    repeats = np.tril(np.abs(vectors @ vectors.T) > np.cos(np.radians(_SAME_DEG)), -1)
    return int((~repeats.any(axis=1)).sum())


def order_for(gradients: GradientTable) -> int:
    """The constraint allows for two orders more than the directions alone would."""
    return 8 if distinct_directions(gradients) >= _FOR_ORDER_8 else 6


def degrees_of(order: int) -> Array:
    return np.concatenate([np.full(2 * n + 1, n) for n in range(0, order + 1, 2)])


def harmonics(directions: Floats, order: int) -> Floats:
    """(n, coefficients): real and orthonormal, in the order and with the signs of MRtrix3."""
    x, y, z = np.asarray(directions, float).T
    degree = degrees_of(order)
    phase = np.concatenate([np.arange(-n, n + 1) for n in range(0, order + 1, 2)])
    m, turn = np.abs(phase), np.arctan2(y, x)[:, None]
    ratio = scipy.special.factorial(degree - m) / scipy.special.factorial(degree + m)
    size = np.sqrt((2 * degree + 1) / (4 * np.pi) * ratio * np.where(m, 2, 1))
    around = np.where(phase < 0, np.sin(m * turn), np.cos(m * turn))
    return size * scipy.special.lpmv(m, degree, z.clip(-1, 1)[:, None]) * around


@dataclass(frozen=True, eq=False)
class Response:
    """For each shell: one fibre's zonal harmonics (shells, degrees), and the signals (shells,
    tissues) of what has no direction. `shells` has no b0 if there is only one other."""

    shells: Floats
    fibre: Floats
    isotropic: Floats

    @classmethod
    def of(cls, signal: Floats, gradients: GradientTable, order: int) -> "Response":
        """From voxels (n, volumes) of the deep brain, in units of their b0."""
        low = gradients.up_to(1500)
        evals, evecs = tensor.decompose(tensor.fit(signal[:, low], gradients[low]).tensors)
        fa, md = np.nan_to_num(shape.fractional_anisotropy(evals.clip(0))), evals.mean(axis=1)
        # A disc of crossing fibres has a high FA too, and noise gives the very highest.
        rod = np.where(evals[:, 2] > 0.03 * evals[:, 0], fa * (1 - evals[:, 1] / evals[:, 0]), 0)
        single = np.argsort(-np.nan_to_num(rod), kind="stable")[:_RESPONSE_VOXELS]
        of_volume = gradients.shells
        shells = np.unique(of_volume if len(np.unique(of_volume)) > 2 else of_volume[of_volume > 0])
        fibre, degrees = np.zeros((len(shells), order // 2 + 1)), np.arange(0, order + 1, 2)
        for row, shell in zip(fibre, shells, strict=True):
            own, used = of_volume == shell, degrees if shell else degrees[:1]
            cosines = (evecs[single, :, 0] @ gradients.bvecs[own].T).reshape(-1, 1)
            zonal = scipy.special.eval_legendre(used, cosines) * np.sqrt((2 * used + 1) / 4 / np.pi)
            row[: len(used)] = np.linalg.lstsq(zonal, signal[single][:, own].ravel())[0]
        if len(shells) == 1:
            return cls(shells, fibre, np.empty((1, 0)))
        is_grey = (fa <= np.percentile(fa, 35)) & (md < 1.3 * np.nanmedian(md))
        tissues = [is_grey if is_grey.any() else slice(None), md >= np.nanpercentile(md, 99.5)]
        means = [[signal[own][:, of_volume == b].mean() for own in tissues] for b in shells]
        return cls(shells, fibre, np.array(means))

    @property
    def order(self) -> int:
        return int(2 * self.fibre.shape[1] - 2)

    def design(self, gradients: GradientTable) -> tuple[Array, Floats]:
        """The volumes that are used, and what each coefficient and tissue adds to them."""
        used = np.flatnonzero(np.isin(gradients.shells, self.shells))
        rows, degree = np.searchsorted(self.shells, gradients.shells[used]), degrees_of(self.order)
        kernels = self.fibre[rows][:, degree // 2] * np.sqrt(4 * np.pi / (2 * degree + 1))
        fibres = harmonics(gradients.bvecs[used], self.order) * kernels
        return used, np.hstack([fibres, self.isotropic[rows]])


def deconvolve(signal: Floats, gradients: GradientTable, response: Response) -> Floats:
    """Harmonics (n, coefficients) of each voxel's fibres. One whole fibre integrates to 1."""
    used, design = response.design(gradients)
    count, tissues = len(degrees_of(response.order)), response.isotropic.shape[1]
    level = np.sqrt((design[:, 0] ** 2).sum())
    # Each amplitude is weighed so that all of them together pull as hard as the data do.
    amplitudes = harmonics(_CONSTRAINED, response.order) * level / np.sqrt(len(_CONSTRAINED))
    bounds = scipy.linalg.block_diag(_PUSH * amplitudes, 10 * level * np.eye(tissues))
    normal = design.T @ design + _NORM * level**2 * np.diag(np.arange(design.shape[1]) < count)
    smooth = np.flatnonzero(np.append(degrees_of(response.order) <= 4, np.ones(tissues, bool)))
    start = np.zeros((len(used), design.shape[1]))
    start[:, smooth] = design[:, smooth] @ np.linalg.pinv(normal[np.ix_(smooth, smooth)])
    found = np.empty((len(signal), count), np.float32)
    upper = np.triu_indices(len(normal))
    spare = -len(upper[0]) % _ROUND_TO
    upper = np.pad(upper[0], (0, spare)), np.pad(upper[1], (0, spare))
    pushes = bounds[:, upper[0]] * bounds[:, upper[1]]
    fixed = [np.ascontiguousarray(own, np.float32) for own in (normal[upper], pushes, bounds.T)]

    def work(part: slice) -> None:
        values = signal[part][:, used].astype(np.float64)
        sides, solutions = ((values @ own).astype(np.float32) for own in (design, start))
        _constrain(*fixed, sides=sides, solutions=solutions)
        found[part] = np.nan_to_num(solutions[:, :count])

    threads.in_chunks(work, len(signal), _CHUNK)
    return found


def _constrain(
    normal: Floats, pushes: Floats, bounds: Floats, *, sides: Floats, solutions: Floats
) -> None:
    """Penalise the negative amplitudes and solve again, until they are the same ones.

    Matrices are packed by the rows of their upper triangles.
    """
    matrices, moving = np.tile(normal, (len(sides), 1)), np.arange(len(sides))
    is_pushed = np.zeros((len(sides), len(pushes)), bool)
    for turn in range(_MOST_ROUNDS):
        is_negative = solutions[moving] @ bounds < 0
        changes = is_negative != is_pushed[moving]
        is_pushed[moving] = is_negative
        _push(matrices, moving, changes, is_negative, pushes)
        if not len(moving := moving[changes.any(axis=1)] if turn else moving):
            return
        _solve(matrices, sides, moving, solutions, _AT_ONCE)


@kernel
def _push(matrices: Array, voxels: Array, changes: Array, is_on: Array, pushes: Array) -> None:
    """Four pushes at a time, so that a matrix is read and written once for them."""
    chosen, signs = np.zeros(len(pushes) + 4, np.uint64), np.empty(len(pushes) + 4, np.float32)
    for n in range(len(voxels)):
        count, own = 0, np.uint64(voxels[n])
        for c in range(len(pushes)):
            chosen[count], signs[count] = c, 2 * is_on[n, c] - 1
            count += changes[n, c]
        for at in range(count, count + 4):
            signs[at] = 0
        for at in range(0, count, 4):
            a, b, d, e = chosen[at], chosen[at + 1], chosen[at + 2], chosen[at + 3]
            p, q, r, s = signs[at], signs[at + 1], signs[at + 2], signs[at + 3]
            for k in range(matrices.shape[1]):
                some = p * pushes[a, k] + q * pushes[b, k]
                matrices[own, k] += some + (r * pushes[d, k] + s * pushes[e, k])


@inlined
def _subtract(rows: Array, target: int, weights: int, source: int) -> None:
    """Unsigned indices let the compiler work on several at once."""
    t, w, s = np.uint64(target), np.uint64(weights), np.uint64(source)
    for n in range(rows.shape[1]):
        rows[t, n] -= rows[w, n] * rows[s, n]


@inlined
def _divide(rows: Array, target: int, above: int, below: int) -> None:
    t, a, b = np.uint64(target), np.uint64(above), np.uint64(below)
    for n in range(rows.shape[1]):
        rows[t, n] = rows[a, n] / rows[b, n]


@kernel
def _solve(matrices: Array, sides: Array, voxels: Array, solutions: Array, lanes: int) -> None:
    """By elimination, with so many voxels side by side that each operation serves several."""
    size, x = sides.shape[1], matrices.shape[1]  # the rows are the matrix, then x, then a weight
    rows, weight = np.empty((x + size + 1, lanes), np.float32), x + size
    for first in range(0, len(voxels), lanes):
        for n in range(lanes):
            voxel = voxels[min(first + n, len(voxels) - 1)]
            for k in range(x):
                rows[k, n] = matrices[voxel, k]
            for k in range(size):
                rows[x + k, n] = sides[voxel, k]
        row = 0
        for i in range(size):
            other = row + size - i
            for j in range(1, size - i):
                _divide(rows, weight, row + j, row)
                for k in range(j, size - i):
                    _subtract(rows, other, weight, row + k)
                    other += 1
                _subtract(rows, x + i + j, weight, x + i)
            row += size - i
        for i in range(size - 1, -1, -1):
            row -= size - i
            for j in range(1, size - i):
                _subtract(rows, x + i, row + j, x + i + j)
            _divide(rows, x + i, x + i, row)
        for n in range(min(lanes, len(voxels) - first)):
            for k in range(size):
                solutions[voxels[first + n], k] = rows[x + k, n]
