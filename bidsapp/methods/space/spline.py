"""Cubic B-splines: to resample an image with little blur, and to read its slopes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.image import Grid, Image
from bidsapp.methods.kernels import four_at, inlined, kernel, plus_times

_PAD = 2  # coefficients mirrored beyond each edge
_ZEROS = (np.float32(0),) * 4


@dataclass(frozen=True, eq=False)
class Spline:
    """Beyond the outermost centres of `grid`, it keeps its value at the edge."""

    coefficients: Floats
    grid: Grid

    @classmethod
    def through(cls, image: Image) -> "Spline":
        """The spline that takes each voxel's value at its centre."""
        return cls(_along_axes(image.data, [_exact(n) for n in image.grid.shape]), image.grid)

    @classmethod
    def smoothing(cls, image: Image, detail_mm: float) -> "Spline":
        """The image blurred by a Gaussian of about this FWHM, and by 1.4 voxels at least."""
        grid = image.grid
        steps = np.maximum(detail_mm / 2 / grid.voxel_mm, 1)
        # The spline itself blurs with a variance of a third of its squared step.
        sigmas = np.sqrt(np.maximum((detail_mm / 2.355 / grid.voxel_mm) ** 2 - steps**2 / 3, 0))
        matrices = [_thinning(*axis) for axis in zip(grid.shape, steps, sigmas, strict=True)]
        shape = np.array([len(matrix) - 2 * _PAD for matrix in matrices])
        affine = np.diag([*steps, 1.0])
        affine[:3, 3] = (np.array(grid.shape) - 1 - steps * (shape - 1)) / 2
        return cls(
            _along_axes(image.data, matrices), Grid(tuple(shape.tolist()), grid.affine @ affine)
        )

    def at(self, points: Floats, pose: Floats) -> Floats:
        """Values at points (n, 3) that a 4 × 4 matrix takes into the image's world."""
        values = np.empty(len(points), np.float32)
        _values(self.coefficients, self._to_voxels(pose), _plain(points), values)
        return values

    def with_slopes(self, points: Floats, pose: Floats) -> Floats:
        """Rows (4, n): as `at`, then the slopes per mm along the points' own three axes."""
        rows = np.empty((4, len(points)), np.float32)
        _slopes(self.coefficients, self._to_voxels(pose), _plain(points), rows)
        return rows

    def _to_voxels(self, pose: Floats) -> Floats:
        return _plain(np.linalg.inv(self.grid.affine) @ pose)


def _plain(values: Array) -> Floats:
    return np.ascontiguousarray(values, np.float32)


def _along_axes(data: Array, matrices: Sequence[Floats]) -> Floats:
    first, second, third = matrices
    planes = (first @ _plain(data).reshape(len(data), -1)).reshape(-1, *data.shape[1:])
    planes = second @ planes
    return (planes.reshape(-1, planes.shape[2]) @ third.T).reshape(*planes.shape[:2], -1)


def _padded(matrix: Floats) -> Floats:
    matrix = np.where(np.abs(matrix) < 1e-9, 0, matrix)  # denormal numbers are slow
    return _plain(np.pad(matrix, ((_PAD, _PAD), (0, 0)), "reflect"))


@cache
def _exact(size: int) -> Floats:
    return _padded(scipy.ndimage.spline_filter1d(np.eye(size), axis=0, mode="mirror"))


@cache
def _thinning(size: int, step: float, sigma: float) -> Floats:
    count = int(np.ceil((size - 1) / step)) + 1
    centres = (size - 1) / 2 + step * (np.arange(count) - (count - 1) / 2)
    hats = (1 - np.abs(centres.clip(0, size - 1)[:, None] - np.arange(size))).clip(0)
    return _padded(hats @ scipy.ndimage.gaussian_filter(np.eye(size), (sigma, 0), mode="nearest"))


@inlined
def _cell(matrix: Array, axis: int, points: Array, n: int, size: int) -> tuple[int, Any]:
    """The first of the four coefficients around a point, and the point's place between them."""
    at = matrix[axis, 3]
    for column in range(3):
        at += matrix[axis, column] * points[n, column]
    at = min(at, np.float32(size - 2 * _PAD - 1)) if at > 0 else np.float32(0)
    return int(at) + _PAD - 1, at - np.float32(int(at))


@inlined
def _weights(t: float) -> tuple[Any, ...]:
    one, sixth, half = np.float32(1), np.float32(1 / 6), np.float32(0.5)
    first, last = (one - t) * (one - t) * (one - t) * sixth, t * t * t * sixth
    second = np.float32(2 / 3) + t * t * (half * t - one)
    return first, second, one - first - second - last, last


@inlined
def _weight_slopes(t: float) -> tuple[Any, ...]:
    one, half = np.float32(1), np.float32(0.5)
    first, last = -half * (one - t) * (one - t), half * t * t
    second = t * (np.float32(1.5) * t - np.float32(2))
    return first, second, -first - second - last, last


@inlined
def _dot(a: tuple[Any, ...], b: tuple[Any, ...]) -> float:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@kernel
def _values(data: Array, matrix: Array, points: Array, out: Array) -> None:
    nx, ny, nz = data.shape
    flat = data.reshape(-1)
    for n in range(len(points)):
        i, x = _cell(matrix, 0, points, n, nx)
        j, y = _cell(matrix, 1, points, n, ny)
        k, z = _cell(matrix, 2, points, n, nz)
        wx, wy, wz = _weights(x), _weights(y), _weights(z)
        column = _ZEROS
        for a in range(4):
            plane = _ZEROS
            for b in range(4):
                plane = plus_times(plane, wy[b], four_at(flat, ((i + a) * ny + j + b) * nz + k))
            column = plus_times(column, wx[a], plane)
        out[n] = _dot(column, wz)


@kernel
def _slopes(data: Array, matrix: Array, points: Array, out: Array) -> None:
    nx, ny, nz = data.shape
    flat = data.reshape(-1)
    for n in range(len(points)):
        i, x = _cell(matrix, 0, points, n, nx)
        j, y = _cell(matrix, 1, points, n, ny)
        k, z = _cell(matrix, 2, points, n, nz)
        wx, wy, wz = _weights(x), _weights(y), _weights(z)
        sx, sy, sz = _weight_slopes(x), _weight_slopes(y), _weight_slopes(z)
        column = column_x = column_y = _ZEROS
        for a in range(4):
            plane = plane_y = _ZEROS
            for b in range(4):
                row = four_at(flat, ((i + a) * ny + j + b) * nz + k)
                plane, plane_y = plus_times(plane, wy[b], row), plus_times(plane_y, sy[b], row)
            column, column_x = plus_times(column, wx[a], plane), plus_times(column_x, sx[a], plane)
            column_y = plus_times(column_y, wx[a], plane_y)
        out[0, n] = _dot(column, wz)
        along_x, along_y, along_z = _dot(column_x, wz), _dot(column_y, wz), _dot(column, sz)
        for axis in range(3):
            out[1 + axis, n] = (
                along_x * matrix[0, axis] + along_y * matrix[1, axis] + along_z * matrix[2, axis]
            )
