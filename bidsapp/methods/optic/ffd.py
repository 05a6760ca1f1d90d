"""Register one mask to another, in a slice or a volume, after Rueckert et al. (1999).

An affine fit comes first, then B-spline free-form deformations on ever finer meshes. All minimise
squared differences. Coordinates are voxel indices, with the axis first: (dimensions, ...).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Bools, Floats
from bidsapp.methods.kernels import kernel

# The mesh's spacing and the masks' blur, in voxels.
_LEVELS = ((20, 3.0), (10, 2.0), (10, 1.5), (5, 1.0), (5, 0.8), (4, 0.7))
_REACH = (
    0.4  # of the spacing. A mesh whose points move no further cannot fold (Choi and Lee, 2000).
)
_ITERATIONS = 20
_MARGIN = 7
# A mask says little of what slides along its length, so these keep that as it was.
_AFFINE_STIFFNESS, _STIFFNESS = 0.5, 0.02


@dataclass(frozen=True, eq=False)
class Match:
    """For each voxel of the fixed mask's array, its place in the moving one's; NaN far from it.

    `moved` is the moving mask as registered, and `least_jacobian` is over the whole field.
    """

    positions: Floats
    moved: Bools
    least_jacobian: float


def register(fixed: Bools, moving: Bools) -> Match:
    """Both masks must hold a voxel, and lie roughly alike in arrays of one shape."""
    box = tuple(
        slice(max(at.min() - _MARGIN, 0), at.max() + 1 + _MARGIN)
        for at in np.nonzero(fixed | moving)
    )
    target, source = fixed[box].astype(np.float32), moving[box].astype(np.float32)
    grid = np.indices(target.shape, dtype=np.float32)
    positions = _affine(target, source, grid)
    for spacing, sigma in _LEVELS:
        moved = _read(source, positions)[0]
        shift = _deformation(_blur(target, sigma), _blur(moved, sigma), spacing)
        positions = np.stack([_read(own, grid + shift, True)[0] for own in positions - grid])
        positions += grid + shift

    whole = np.full((fixed.ndim, *fixed.shape), np.nan, np.float32)
    for axis, side in enumerate(box):
        whole[axis][box] = positions[axis] + side.start
    registered = np.zeros(fixed.shape, bool)
    registered[box] = _read(source, positions)[0] > 0.5
    slopes = np.array([np.gradient(own) for own in positions])
    return Match(whole, registered, float(np.linalg.det(slopes.T).min()))


def _blur(image: Floats, sigma: float) -> Floats:
    return scipy.ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3)


def _minimise(
    cost: Callable[[Floats], tuple[float, Floats]], start: Floats, limit: float
) -> Floats:
    def flat(values: Floats) -> tuple[float, Floats]:
        value, slope = cost(values.reshape(start.shape))
        return value, slope.ravel().astype(np.float64)

    # Bounds would cost more than the rest together, so the values pass through tanh instead.
    def bounded(free: Floats) -> tuple[float, Floats]:
        squashed = np.tanh(free / limit)
        value, slope = flat(limit * squashed)
        return value, slope * (1 - squashed**2)

    options = {"maxiter": _ITERATIONS, "maxcor": 5}
    found = scipy.optimize.minimize(
        bounded, start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return limit * np.tanh(found.x / limit).reshape(start.shape)


def _affine(target: Floats, source: Floats, grid: Floats) -> Floats:
    """Parameters are in voxels of movement at `radius` from the centre."""
    size, radius = len(grid), 20.0
    centre = np.argwhere(target).mean(axis=0)
    points = grid.reshape(size, -1)
    terms = np.vstack([(points - centre[:, None]) / radius, np.ones(points.shape[1])])
    change: Floats = np.zeros((size, size + 1))
    stiffness = _AFFINE_STIFFNESS * target.sum() / radius**2
    linear, some = np.append(np.ones(size), 0), np.s_[:, :: 1 if size == 2 else 5]
    few_points, few_terms, share = points[some], terms[some], terms[some].size / terms.size
    for sigma in (4.0, 2.0):
        goal, image = _blur(target, sigma).ravel()[some[1]], _blur(source, sigma)

        def cost(
            values: Floats, goal: Floats = goal, image: Floats = image
        ) -> tuple[float, Floats]:
            found, slopes = _read(image, few_points + values @ few_terms)
            miss, strain = (found - goal) / share, stiffness * values * linear
            total = miss @ (found - goal) + (strain * values).sum()
            return total, 2 * ((slopes * miss) @ few_terms.T + strain)

        change = _minimise(cost, change, radius / size)  # which keeps the determinant above 0
    return (points + change @ terms).reshape(grid.shape).astype(np.float32)


def _deformation(target: Floats, source: Floats, spacing: int) -> Floats:
    """The shift of every voxel. Coarse meshes are fitted on every second or third one."""
    size, every = target.ndim, 1 if target.ndim == 2 else 2 + (spacing > 10)
    bases = [_basis(length, spacing) for length in target.shape]
    sparse, some = [basis[::every] for basis in bases], (np.s_[::every],) * size
    goal, grid = target[some], np.indices(target.shape, dtype=np.float32)[:, *some]
    stiffness = _STIFFNESS * spacing ** (size - 2) / every**size

    def cost(mesh: Floats) -> tuple[float, Floats]:
        found, slopes = _read(source, grid + _spread(mesh, sparse))
        miss = found - goal
        slope, total = _spread(slopes * miss, [basis.T for basis in sparse]), (miss**2).sum()
        for axis in range(1, size + 1):  # the smoothness term: neighbours should move alike
            strain = np.diff(mesh, axis=axis)
            total += stiffness * (strain**2).sum()
            slope -= stiffness * np.diff(strain, axis=axis, prepend=0, append=0)
        return float(total), 2 * slope

    start = np.zeros((size, *(basis.shape[1] for basis in bases)))
    return _spread(_minimise(cost, start, _REACH * spacing), bases)


def _basis(length: int, spacing: int) -> Floats:
    """Cubic B-splines (voxels, mesh points)."""
    knots = spacing * np.arange(-3, (length - 1) // spacing + 5)
    return (
        scipy.interpolate.BSpline.design_matrix(np.arange(length), knots, 3)
        .toarray()
        .astype(np.float32)
    )


def _spread(values: Floats, matrices: Sequence[Floats]) -> Floats:
    """Apply one matrix along each axis but the first."""
    values = values.astype(np.float32)
    for matrix in matrices:
        values = np.tensordot(values, matrix, axes=(1, 1))
    return values


def _read(image: Floats, at: Floats, extend: bool = False) -> tuple[Floats, Floats]:
    """Linear interpolation, and its slopes. Outside lies 0, unless `extend` repeats the edge."""
    size, padded = len(at), np.pad(image, 1, mode="edge" if extend else "constant")
    points = np.zeros((3, at[0].size), np.float32)
    points[:size] = at.reshape(size, -1) + 1
    out = _interpolate(padded if size == 3 else np.stack([padded, padded], axis=2), points)
    return out[0].reshape(at.shape[1:]), out[1 : size + 1].reshape(at.shape)


@kernel
def _interpolate(image: Array, points: Array) -> Array:
    nx, ny, nz = image.shape
    out = np.empty((4, points.shape[1]), np.float32)
    for n in range(points.shape[1]):
        x = min(max(points[0, n], 0.0), nx - 1.001)
        y = min(max(points[1, n], 0.0), ny - 1.001)
        z = min(max(points[2, n], 0.0), nz - 1.001)
        i, j, k = int(x), int(y), int(z)
        x, y, z = x - i, y - j, z - k
        value = along_x = along_y = along_z = 0.0
        for corner in range(8):
            a, b, c = corner >> 2, (corner >> 1) & 1, corner & 1
            here = image[i + a, j + b, k + c]
            wx, wy, wz = x if a else 1 - x, y if b else 1 - y, z if c else 1 - z
            value += here * wx * wy * wz
            along_x += (2 * a - 1) * here * wy * wz
            along_y += (2 * b - 1) * here * wx * wz
            along_z += (2 * c - 1) * here * wx * wy
        out[0, n], out[1, n], out[2, n], out[3, n] = value, along_x, along_y, along_z
    return out
