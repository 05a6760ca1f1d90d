"""The eigenvectors of many small covariances, by one-sided Jacobi rotations (Hestenes, 1958).

Each two columns are turned until all are orthogonal: they are then the eigenvectors, times their
values. That takes more arithmetic than LAPACK's way, but the same for every matrix, so that each
instruction serves several.
"""

import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.methods.kernels import kernel

LARGEST = 40  # above it, LAPACK is as quick
AT_ONCE, _MOST_SWEEPS = 64, 20
_NEARLY_DONE = 1e-4  # a squared cosine; the sweep that meets none above it leaves far less


def of_covariances(matrices: Floats) -> tuple[Floats, Floats]:
    """As np.linalg.eigh, in float32. The vector of a value of 0 may be 0."""
    count, size, _ = matrices.shape
    if size > LARGEST:
        values, vectors = np.linalg.eigh(matrices)
        return values, vectors.astype(np.float32)
    scales = np.maximum(np.trace(matrices, axis1=1, axis2=2), 1e-300)[:, None]
    columns = np.resize(
        (matrices / scales[:, None]).astype(np.float32), (-(-count // AT_ONCE), AT_ONCE, size, size)
    )
    columns = np.ascontiguousarray(columns.transpose(0, 2, 3, 1))
    for some in columns:
        _orthogonalise(some)
    rows = columns.transpose(0, 3, 1, 2).reshape(-1, size, size)[:count]
    lengths = np.sqrt(np.vecdot(rows, rows))
    order = np.arange(count)[:, None], lengths.argsort(axis=1)
    vectors = rows[order] / np.maximum(lengths[order], 1e-18)[..., None]
    return lengths[order] * scales, vectors.transpose(0, 2, 1)


@kernel
def _orthogonalise(columns: Array) -> None:
    """(columns, rows, matrices), in place."""
    size, _, lanes = columns.shape
    squares, turn = np.empty((size, lanes), np.float32), np.empty((3, lanes), np.float32)
    one, tiny = np.float32(1), np.float32(1e-36)
    for _ in range(_MOST_SWEEPS):
        for p in range(size):
            for n in range(lanes):
                squares[p, n] = 0
            for i in range(size):
                for n in range(lanes):
                    squares[p, n] += columns[p, i, n] * columns[p, i, n]
        unfinished = 0
        for p in range(size):
            for q in range(p):
                for n in range(lanes):
                    turn[0, n] = 0
                for i in range(size):
                    for n in range(lanes):
                        turn[0, n] += columns[p, i, n] * columns[q, i, n]
                for n in range(lanes):
                    inner, a, b = turn[0, n], squares[p, n], squares[q, n]
                    half = (b - a) * np.float32(0.5)
                    root = np.sqrt(half * half + inner * inner) + tiny
                    tangent = inner / (half + np.copysign(root, half))
                    turn[1, n] = cosine = one / np.sqrt(one + tangent * tangent)
                    turn[2, n] = tangent * cosine
                    squares[p, n], squares[q, n] = a - tangent * inner, b + tangent * inner
                    unfinished += inner * inner > np.float32(_NEARLY_DONE) * a * b + tiny
                for i in range(size):
                    for n in range(lanes):
                        x, y = columns[p, i, n], columns[q, i, n]
                        columns[p, i, n] = turn[1, n] * x - turn[2, n] * y
                        columns[q, i, n] = turn[2, n] * x + turn[1, n] * y
        if not unfinished:
            return
