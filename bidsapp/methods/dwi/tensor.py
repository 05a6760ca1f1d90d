"""The diffusion tensor, fitted to the log signal by least squares."""

from dataclasses import dataclass

import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.methods.kernels import kernel
from bidsapp.system import threads

_CHUNK = 8192
_UPPER = np.triu_indices(3)  # xx xy xz yy yz zz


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

    The weights are the squared signal that the ordinary fit predicts (Salvador et al.,
    2005). A NaN sample is left out. A sample of 0 or less has no logarithm, and takes the
    voxel's lowest positive value. `trust` (n, volumes) multiplies the weights.
    """
    design = design_matrix(gradients)
    scale = np.array([gradients.bvals.max()] * 6 + [1.0])  # keeps the normal equations tame
    design = design / scale
    fitted = TensorFit(np.empty((len(signal), 6)), *np.empty((2, len(signal))))

    def work(part: slice) -> None:
        samples = np.array(signal[part].T, np.float64, order="C")
        with np.errstate(all="ignore"):
            found = _fit(samples, None if trust is None else trust[part].T, design, weighted)
        found[:, ~np.isfinite(found).all(axis=0)] = 0
        fitted.tensors[part] = found[:6].T / scale[:6]
        fitted.s0[part], fitted.residual[part] = found[6:]

    threads.in_chunks(work, len(signal), _CHUNK)
    return fitted


def predict(tensors: Floats, s0: Floats, gradients: GradientTable) -> Floats:
    """The signal (volumes, n) of tensors (n, 6)."""
    exponents = design_matrix(gradients)[:, :6].astype(tensors.dtype) @ tensors.T
    return s0 * np.exp(exponents)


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


def _fit(signal: Floats, trust: Floats | None, design: Floats, weighted: bool) -> Floats:
    """From signal (volumes, n), rows (8, n): the elements, S0 and the residual; or else NaN."""
    present = np.isfinite(signal)
    signal[~present] = 0
    floor = np.where(signal > 0, signal, np.inf).min(axis=0)
    logs = np.log(np.maximum(signal, floor))
    weights = present.astype(float) if trust is None else present * trust.astype(float)
    if trust is None and present.all():
        beta = np.linalg.pinv(design) @ logs
    else:
        beta = _solved(design, logs, weights)
    if weighted:
        # Relative to S0, and in float32, whose exponential is several times quicker.
        weights *= np.exp((2 * design[:, :6] @ beta[:6]).astype(np.float32).clip(-80, 80))
        beta = _solved(design, logs, weights)
    s0 = np.exp(beta[6])
    errors = np.where(weights > 0, signal - np.exp(design @ beta), 0)
    squares = np.einsum("vn,vn->n", errors, errors)
    return np.vstack([beta[:6], s0, np.sqrt(squares / present.sum(axis=0)) / s0])


def _solved(design: Floats, logs: Floats, weights: Floats) -> Floats:
    """Weighted least squares (7, n), with NaN where it is singular."""
    rows, columns = np.tril_indices(7)
    beta = design.T @ (weights * logs)
    _cholesky((design[:, rows] * design[:, columns]).T @ weights, beta)
    return beta


@kernel
def _take_product(rest: Array, first: Array, second: Array) -> None:
    for n in range(len(rest)):
        rest[n] -= first[n] * second[n]


@kernel
def _scale(values: Array, factors: Array) -> None:
    for n in range(len(values)):
        values[n] *= factors[n]


@kernel
def _cholesky(lower: Array, beta: Array) -> None:
    """Solve in place, for packed triangles (28, n). Voxels run side by side, to be vectorised."""
    least = np.empty(beta.shape[1])
    for i in range(7):
        row = i * (i + 1) // 2
        diagonal = lower[row + i]
        for n in range(len(least)):
            least[n] = 1e-10 * diagonal[n]
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for k in range(j):
                _take_product(lower[row + j], lower[row + k], lower[other + k])
            if j < i:
                _scale(lower[row + j], lower[other + j])
                _take_product(beta[i], lower[row + j], beta[j])
        for n in range(len(least)):  # the diagonal is kept inverted
            diagonal[n] = 1 / np.sqrt(diagonal[n]) if diagonal[n] > least[n] else np.nan
        _scale(beta[i], diagonal)
    for i in range(6, -1, -1):
        for k in range(i + 1, 7):
            _take_product(beta[i], lower[k * (k + 1) // 2 + i], beta[k])
        _scale(beta[i], lower[i * (i + 1) // 2 + i])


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
