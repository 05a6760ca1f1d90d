"""Voxel grids and the images on them. World coordinates are RAS millimetres throughout."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from nibabel import orientations

from bidsapp.core.arrays import Array, Bools, Floats, Ints

LPS = np.array([-1.0, -1.0, 1.0])  # turns RAS into the world axes of ITK, and back
_SLAB = 5  # planes; with a power of two, the rows would compete for the same cache lines


def transformed(affine: Floats, points: Array) -> Floats:
    """Points (..., 3) through a 4 × 4 matrix; float32 stays float32."""
    matrix = affine.astype(np.float32 if points.dtype == np.float32 else np.float64)
    moved = points.reshape(-1, 3) @ matrix[:3, :3].T
    for axis in range(3):  # broadcasting over so short an axis is several times slower
        moved[:, axis] += matrix[axis, 3]
    return moved.reshape(points.shape)


def nearest_rotation(matrix: Floats) -> Floats:
    """The orthogonal factor of matrices (..., 3, 3); a mirroring is kept."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: Floats

    @classmethod
    def spanning(cls, low: Floats, high: Floats, voxel_mm: float) -> "Grid":
        """A grid along the world's axes, centred on the box between two corners."""
        shape = np.ceil((high - low) / voxel_mm).astype(int) + 1
        affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
        affine[:3, 3] = (low + high - voxel_mm * (shape - 1)) / 2
        return cls(tuple(shape.tolist()), affine)

    @property
    def voxel_mm(self) -> Floats:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def axes(self) -> Floats:
        """The world direction of each voxel axis, as orthonormal columns."""
        return nearest_rotation(self.affine[:3, :3] / self.voxel_mm)

    def to_world(self, voxels: Array) -> Floats:
        return transformed(self.affine, voxels)

    def to_voxels(self, points: Array) -> Floats:
        return transformed(np.linalg.inv(self.affine), points)

    def centres(self) -> Floats:
        """World coordinates (X, Y, Z, 3) of every voxel."""
        i, j, k = (
            np.outer(np.arange(size), self.affine[:3, axis]).astype(np.float32)
            for axis, size in enumerate(self.shape)
        )
        return (i + self.affine[:3, 3].astype(np.float32))[:, None, None] + j[:, None] + k

    def points(self, mask: Bools) -> Floats:
        """World coordinates (n, 3) of a mask's voxels, in the order of `data[mask]`."""
        return self.to_world(np.column_stack(np.unravel_index(np.flatnonzero(mask), mask.shape)))

    def same_as(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)

    def has_voxels_of(self, other: "Grid") -> bool:
        """The same ones, in any axis order."""
        empty = Image(np.broadcast_to(False, self.shape), self.affine)
        return empty.reordered(other.affine).grid.same_as(other)

    def part(self, box: tuple[slice, ...]) -> "Grid":
        kept = [range(size)[side] for size, side in zip(self.shape, box, strict=True)]
        step = np.diag([*(float(side.step) for side in kept), 1.0])
        step[:3, 3] = [side.start for side in kept]
        return Grid(tuple(len(side) for side in kept), self.affine @ step)


def bounding_box(mask: Bools, margin: int = 0) -> tuple[slice, ...]:
    filled = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(max(int(at[0]) - margin, 0), int(at[-1]) + 1 + margin) for at in filled)


def copy_volume(source: Array, target: Array) -> None:
    """target[:] = source, but in slabs that stay in the cache, should the axes' orders differ."""
    inner = {int(np.abs(volume.strides).argmin()) for volume in (source, target)}
    if len(inner) == 1:
        target[:] = source
        return
    [axis] = {0, 1, 2} - inner
    source, target = np.moveaxis(source, axis, 0), np.moveaxis(target, axis, 0)
    for at in range(0, len(source), _SLAB):
        target[at : at + _SLAB] = source[at : at + _SLAB].copy("K")


def axis_order(affine: Floats, like: Floats | None = None) -> Ints:
    """For each stored axis, its place and sign (3, 2) in the order of `like`, or nearest RAS."""
    order = orientations.io_orientation(affine)
    if like is not None:
        order = orientations.ornt_transform(order, orientations.io_orientation(like))
    return order.astype(int)


@dataclass(frozen=True, eq=False)
class Image:
    """Values (X, Y, Z) or (X, Y, Z, channels). In memory, NaN marks what was not measured."""

    data: Array
    affine: Floats

    @classmethod
    def filled(cls, values: Array, mask: "Image", outside: float = 0) -> "Image":
        """Put values (n, ...) in a mask's n voxels."""
        data = np.full(mask.data.shape + values.shape[1:], outside, values.dtype)
        data[mask.data] = values
        return mask.with_data(data)

    def filler(self, like: Floats) -> Callable[..., "Image"]:
        """`filled` with this mask and then `reordered`, but laid out as in a file, to be saved."""
        grid = self.reordered(like).grid
        numbers = np.arange(self.data.size, dtype=np.int32).reshape(grid.shape, order="F")
        places = Image(numbers, grid.affine).reordered(self.affine).data[self.data]

        def fill(values: Array, outside: float = 0) -> Image:
            flat = np.full((numbers.size, *values.shape[1:]), outside, values.dtype, order="F")
            flat[places] = values
            return Image(flat.reshape(grid.shape + values.shape[1:], order="F"), grid.affine)

        return fill

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[:3], self.affine)

    def with_data(self, data: Array) -> "Image":
        return Image(data, self.affine)

    def inside(self, mask: Bools) -> "Image":
        """The same image, with NaN outside a mask on its grid."""
        data = self.data.astype(np.float32)
        data[~mask] = np.nan
        return self.with_data(data)

    def zero_filled(self) -> "Image":
        return self.with_data(np.where(np.isnan(self.data), np.float32(0), self.data))

    def part(self, box: tuple[slice, ...]) -> "Image":
        return Image(np.ascontiguousarray(self.data[box]), self.grid.part(box).affine)

    def voxels_on(self, grid: Grid, chosen: Bools) -> tuple[tuple[Ints, ...], Array]:
        """Indices in `grid` of the chosen voxels that fall inside it, and their values."""
        voxels = np.rint(grid.to_voxels(self.grid.points(chosen))).astype(int)
        inside = ((voxels >= 0) & (voxels < grid.shape)).all(axis=1)
        return tuple(voxels[inside].T), self.data[chosen][inside]

    def reordered(self, like: Floats | None = None) -> "Image":
        """A view of the same voxels, in the axis order of the affine `like`, or nearest RAS."""
        order = axis_order(self.affine, like)
        return Image(
            orientations.apply_orientation(self.data, order),
            self.affine @ orientations.inv_ornt_aff(order, self.data.shape[:3]),
        )
