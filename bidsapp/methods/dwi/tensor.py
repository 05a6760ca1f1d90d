"""The diffusion tensor, fitted to the log signal by least squares."""

from dataclasses import dataclass

import numpy as np

from bidsapp import threads
from bidsapp.arrays import Array, Floats
from bidsapp.gradients import GradientTable
from bidsapp.methods.kernels import inlined, kernel

_CHUNK = 8192
_UPPER = np.triu_indices(3)  # xx xy xz yy yz zz
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


@dataclass(frozen=True, eq=False)
class TensorFit:
    """Per voxel: tensors (n, 6) in mm²/s, S0, and the root-mean-square residual over S0.

    All three are 0 where the signal does not determine a tensor.
    """

    tensors: Floats
    s0: Floats
    residual: Floats


def design_matrix(gradients: GradientTable) -> Floats:
    """Rows (volumes, 7) that give log S from the six tensor elements and log S0."""
    return np.column_stack([-gradients.bvals[:, None] * gradients.dyads(), np.ones(len(gradients))])


def fit(
    signal: Floats, gradients: GradientTable, weighted: bool = True, trust: Floats | None = None
) -> TensorFit:
    """Fit signal (n, volumes), by ordinary or by weighted least squares.

    The weights are the squared signal that the ordinary fit predicts (Salvador and others,
    2005). A NaN sample is left out. A sample of 0 or less has no logarithm, and takes the
    voxel's lowest positive value. `trust` (n, volumes) multiplies the weights.
    """
    design = design_matrix(gradients)
    scale = np.array([gradients.bvals.max()] * 6 + [1.0])  # keeps the normal equations tame
    design = design / scale
    rows, columns = np.tril_indices(7)
    products = np.ascontiguousarray(design[:, rows] * design[:, columns])
    inverse = np.ascontiguousarray(np.linalg.pinv(design).T)
    result = np.zeros((len(signal), 8))

    def work(part: slice) -> None:
        samples = np.ascontiguousarray(signal[part], dtype=np.float64)
        priors = np.empty((0, 0)) if trust is None else np.ascontiguousarray(trust[part], float)
        _fit(samples, priors, design, inverse, products, weighted, result[part])

    threads.in_chunks(work, len(signal), _CHUNK)
    return TensorFit(result[:, :6] / scale[:6], result[:, 6], result[:, 7])


def predict(tensors: Floats, s0: Floats, gradients: GradientTable) -> Floats:
    """The signal (volumes, n) of tensors (n, 6)."""
    exponents = design_matrix(gradients)[:, :6].astype(tensors.dtype) @ tensors.T
    return s0 * np.exp(exponents)


def as_matrices(tensors: Floats) -> Floats:
    return tensors[..., _SYMMETRIC]


def as_elements(matrices: Floats) -> Floats:
    return matrices[..., _UPPER[0], _UPPER[1]]


def compose(evals: Floats, evecs: Floats) -> Floats:
    """Tensors (n, 6) from eigenvalues (n, 3) and eigenvectors in columns (n, 3, 3)."""
    scaled = evecs * evals[:, None, :]
    pairs = zip(*_UPPER, strict=True)
    return np.stack([np.einsum("nk,nk->n", scaled[:, i], evecs[:, j]) for i, j in pairs], axis=1)


def decompose(tensors: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues (n, 3) in falling order, and eigenvectors in columns (n, 3, 3).

    The largest component of each eigenvector is positive.
    """
    tensors = np.ascontiguousarray(tensors, dtype=np.float64)
    evals, evecs = np.empty((len(tensors), 3)), np.empty((len(tensors), 3, 3))
    threads.in_chunks(
        lambda part: _decompose(tensors[part], evals[part], evecs[part]), len(tensors), _CHUNK
    )
    return evals, evecs


@inlined
def _solve(
    logs: Array, weights: Array, design: Array, products: Array, lower: Array, beta: Array
) -> bool:
    """Weighted least squares into `beta`, by Cholesky on the packed lower triangle."""
    for k in range(28):
        lower[k] = 0.0
    for i in range(7):
        beta[i] = 0.0
    for volume in range(len(logs)):
        weight = weights[volume]
        for k in range(28):
            lower[k] += weight * products[volume, k]
        weight *= logs[volume]
        for i in range(7):
            beta[i] += weight * design[volume, i]
    for i in range(7):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            rest = lower[row + j]
            for k in range(j):
                rest -= lower[row + k] * lower[other + k]
            if j < i:
                lower[row + j] = rest * lower[other + j]
            elif rest > 1e-10 * lower[row + i]:
                lower[row + i] = 1 / np.sqrt(rest)  # the diagonal is kept inverted
            else:
                return False
        for k in range(i):
            beta[i] -= lower[row + k] * beta[k]
        beta[i] *= lower[row + i]
    for i in range(6, -1, -1):
        for k in range(i + 1, 7):
            beta[i] -= lower[k * (k + 1) // 2 + i] * beta[k]
        beta[i] *= lower[i * (i + 1) // 2 + i]
    return True


@inlined
def _predicted(design: Array, volume: int, beta: Array) -> float:
    total = 0.0
    for i in range(7):
        total += design[volume, i] * beta[i]
    return np.exp(total)


@kernel
def _fit(
    signal: Array,
    priors: Array,
    design: Array,
    inverse: Array,
    products: Array,
    weighted: bool,
    out: Array,
) -> None:
    volumes = signal.shape[1]
    logs, weights, lower, beta = np.empty(volumes), np.empty(volumes), np.empty(28), np.empty(7)
    for voxel in range(len(signal)):
        floor, present = np.inf, 0
        for volume in range(volumes):
            sample = signal[voxel, volume]
            weights[volume] = 1.0 if np.isfinite(sample) else 0.0
            present += int(weights[volume])
            if 0 < sample < floor:
                floor = sample
        if floor == np.inf:
            continue
        for volume in range(volumes):
            logs[volume] = np.log(max(signal[voxel, volume], floor)) if weights[volume] else 0.0
        plain = present == volumes and len(priors) == 0
        if len(priors):
            for volume in range(volumes):
                weights[volume] *= priors[voxel, volume]
        if plain:
            for i in range(7):
                beta[i] = 0.0
            for volume in range(volumes):
                for i in range(7):
                    beta[i] += inverse[volume, i] * logs[volume]
        solved = True
        for stage in range(int(plain), 1 + int(weighted)):
            if stage == 1:
                for volume in range(volumes):
                    weights[volume] *= _predicted(design, volume, beta) ** 2
            solved = solved and _solve(logs, weights, design, products, lower, beta)
        if not solved:
            continue
        squares = 0.0
        for volume in range(volumes):
            if weights[volume]:
                squares += (signal[voxel, volume] - _predicted(design, volume, beta)) ** 2
        for i in range(6):
            out[voxel, i] = beta[i]
        out[voxel, 6] = np.exp(beta[6])
        out[voxel, 7] = np.sqrt(squares / present) / out[voxel, 6]


@kernel
def _decompose(tensors: Array, evals: Array, evecs: Array) -> None:
    """Jacobi rotations, which stay accurate where two eigenvalues nearly meet."""
    diagonal, off, basis = np.empty(3), np.empty(3), np.empty((3, 3))
    for n in range(len(tensors)):
        diagonal[0], diagonal[1], diagonal[2] = tensors[n, 0], tensors[n, 3], tensors[n, 5]
        off[0], off[1], off[2] = tensors[n, 4], tensors[n, 2], tensors[n, 1]  # off[r] skips axis r
        for i in range(3):
            for j in range(3):
                basis[i, j] = 1.0 if i == j else 0.0
        small = 1e-12 * (abs(diagonal[0]) + abs(diagonal[1]) + abs(diagonal[2]))
        for turn in range(36):
            if abs(off[0]) + abs(off[1]) + abs(off[2]) <= small:
                break
            p, q, r = turn % 3, (turn + 1) % 3, (turn + 2) % 3
            if off[r] == 0:
                continue
            half = (diagonal[q] - diagonal[p]) / 2
            tangent = off[r] / (half + np.copysign(np.sqrt(half * half + off[r] * off[r]), half))
            cosine = 1 / np.sqrt(1 + tangent * tangent)
            sine = tangent * cosine
            diagonal[p] -= tangent * off[r]
            diagonal[q] += tangent * off[r]
            off[r] = 0.0
            off[q], off[p] = cosine * off[q] - sine * off[p], sine * off[q] + cosine * off[p]
            for i in range(3):
                along_p, along_q = basis[i, p], basis[i, q]
                basis[i, p] = cosine * along_p - sine * along_q
                basis[i, q] = sine * along_p + cosine * along_q
        for j in range(3):
            place, largest = 0, 0.0
            for i in range(3):
                place += diagonal[i] > diagonal[j] or (diagonal[i] == diagonal[j] and i < j)
                if abs(basis[i, j]) > abs(largest):
                    largest = basis[i, j]
            evals[n, place] = diagonal[j]
            for i in range(3):
                evecs[n, i, place] = basis[i, j] if largest > 0 else -basis[i, j]
