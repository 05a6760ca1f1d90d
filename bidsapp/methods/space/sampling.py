"""Read an image at world coordinates."""

import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.image import Grid, Image, transformed
from bidsapp.methods.kernels import four_at, inlined, kernel, plus_times
from bidsapp.system import threads

_CHUNK = 1 << 17
_ZEROS = (np.float32(0),) * 4


def sample(image: Image, points: Floats, extend: bool = False) -> Floats:
    """Trilinear values at points (..., 3), with the image's channels last.

    Only measured voxels contribute, so the edge of a mask does not dilute values. The result is
    NaN where they carry under half of the weight, and outside the image unless `extend` repeats
    its edge.
    """
    data = np.ascontiguousarray(image.data, dtype=np.float32).reshape(*image.grid.shape, -1)
    flat = np.ascontiguousarray(points, dtype=np.float32).reshape(-1, 3)
    to_voxels = np.ascontiguousarray(np.linalg.inv(image.affine), dtype=np.float64)
    values = np.empty((len(flat), data.shape[3]), np.float32)
    threads.in_chunks(
        lambda part: _trilinear(data, to_voxels, flat[part], extend, values[part]),
        len(flat),
        _CHUNK,
    )
    return values.reshape(points.shape[:-1] + image.data.shape[3:])


def nearest(image: Image, points: Floats) -> Array:
    """The value of the voxel at each point (..., 3), for labels and masks; 0 outside the image."""
    voxels = np.rint(image.grid.to_voxels(points)).astype(np.int32)
    i, j, k = (np.clip(voxels[..., n], 0, size - 1) for n, size in enumerate(image.grid.shape))
    inside = (i == voxels[..., 0]) & (j == voxels[..., 1]) & (k == voxels[..., 2])
    return image.data[i, j, k] * inside


def resample(image: Image, grid: Grid, to_image: Floats | None = None) -> Image:
    """The image on another grid, optionally through a matrix from that grid's world to its own."""
    points = grid.centres() if to_image is None else transformed(to_image, grid.centres())
    return Image(sample(image, points), grid.affine)


@inlined
def _along(data: Array, i: int, j: int, k: int, k1: int, channel: int, share: float) -> float:
    a, b, c = np.uint64(i), np.uint64(j), np.uint64(channel)
    low = np.float64(data[a, b, np.uint64(k), c])
    return low + share * (data[a, b, np.uint64(k1), c] - low)


@kernel
def _trilinear(data: Array, to_voxels: Array, points: Array, extend: bool, out: Array) -> None:
    nx, ny, nz, channels = data.shape
    m, flat, one = to_voxels, data.reshape(-1), np.float32(1)
    for n in range(len(points)):
        px, py, pz = points[n, 0], points[n, 1], points[n, 2]
        x = m[0, 0] * px + m[0, 1] * py + m[0, 2] * pz + m[0, 3]
        y = m[1, 0] * px + m[1, 1] * py + m[1, 2] * pz + m[1, 3]
        z = m[2, 0] * px + m[2, 1] * py + m[2, 2] * pz + m[2, 3]
        inside = -0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5 and -0.5 <= z <= nz - 0.5
        if not inside and not (extend and np.isfinite(x + y + z)):
            for channel in range(channels):
                out[n, channel] = np.nan
            continue
        x, y, z = min(max(x, 0.0), nx - 1.0), min(max(y, 0.0), ny - 1.0), min(max(z, 0.0), nz - 1.0)
        i, j, k = int(x), int(y), int(z)
        x, y, z = x - i, y - j, z - k
        i1, j1, k1 = min(i + 1, nx - 1), min(j + 1, ny - 1), min(k + 1, nz - 1)
        if 3 <= channels <= 4 and ((i1 * ny + j1) * nz + k1) * channels + 4 <= len(flat):
            four, u, v, w = _ZEROS, np.float32(x), np.float32(y), np.float32(z)
            for edge in range(4):  # all channels at once
                row = ((i1 if edge & 2 else i) * ny + (j1 if edge & 1 else j)) * nz
                share = (u if edge & 2 else one - u) * (v if edge & 1 else one - v)
                four = plus_times(four, share * (one - w), four_at(flat, (row + k) * channels))
                four = plus_times(four, share * w, four_at(flat, (row + k1) * channels))
            last = four[3] if channels == 4 else four[2]
            out[n, 0], out[n, 1], out[n, 2], out[n, channels - 1] = four[0], four[1], four[2], last
            if not np.isnan(four[0] + four[1] + four[2] + last):
                continue
        for channel in range(channels):
            near = _along(data, i, j, k, k1, channel, z)
            near += y * (_along(data, i, j1, k, k1, channel, z) - near)
            far = _along(data, i1, j, k, k1, channel, z)
            far += y * (_along(data, i1, j1, k, k1, channel, z) - far)
            out[n, channel] = whole = near + x * (far - near)
            if whole == whole:
                continue
            total = measured = 0.0
            for corner in range(8):
                a, b, c = corner & 4, corner & 2, corner & 1
                value = data[i1 if a else i, j1 if b else j, k1 if c else k, channel]
                if value == value:
                    weight = (x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z)
                    total += weight * value
                    measured += weight
            out[n, channel] = total / measured if measured >= 0.5 else np.nan
