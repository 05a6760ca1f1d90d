"""The susceptibility field, from two b0 images with opposite phase encoding.

The field shifts each point along the phase-encoding axis, one way in the first image and the
other way in the second. It is chosen so that the two agree once they are unwarped, with
penalties on roughness and on nearing a fold (after Ruthotto et al., 2012). Shifts are kept on
the faces between voxels, and found by Gauss–Newton from coarse to fine. The head's motion between
the two images is found along with them. Motion along the axis looks like a constant field, so
the result lies midway.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Grid, Image, transformed
from bidsapp.core.morphology import dilate
from bidsapp.methods.motion.poses import Freedom
from bidsapp.methods.motion.resample import Unwarping
from bidsapp.methods.motion.series import in_view
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.space.spline import Spline
from bidsapp.system import threads

_LEVELS = ((12.0, 10), (6.0, 10), (3.0, 6), (0.0, 5))  # the least voxel in mm, and the steps
_ROUGHNESS = 0.15  # the weight of squared slopes, against squared differences in brain-bright units
_BARRIER = 0.01
_SETTLED = 2e-3  # a step that gains less than this share of the cost ends a level


@dataclass(frozen=True, eq=False)
class DistortionField:
    """The first image's shift in mm along the world vector `direction`, and its slope there.

    `pose` takes the head to the second image's world.
    """

    shift: Image
    slope: Floats
    direction: Floats
    pose: Floats

    def unwarping(self, scale: float = 1.0, pose: Floats | None = None) -> Unwarping:
        """For an image that is shifted `scale` times as far as the first, and has this pose."""
        shift = self.shift.data.reshape(-1, 1) * (scale * self.direction).astype(np.float32)
        points = self.shift.grid.centres().reshape(-1, 3) + shift
        stretch = (1 + np.float32(scale) * self.slope.ravel()).clip(0)
        return Unwarping(
            self.shift.grid, points if pose is None else transformed(pose, points), stretch
        )


def fit_field(
    first: Image, second: Image, brain: Image, *, axis: int, pose: Floats, ratio: float = 1.0
) -> DistortionField:
    """The field on the grid of `brain`, whose voxel axis `axis` is that of the phase encoding.

    `pose` is a first guess. The second image is shifted `ratio` times as far as the first.
    """
    order = [axis, *(other for other in range(3) if other != axis)]
    grid = Grid(tuple(brain.grid.shape[n] for n in order), brain.affine[:, [*order, 3]])
    head = brain.with_data(dilate(brain.data, 15.0, brain.grid.voxel_mm))
    points = head.grid.points(head.data)
    points = points[in_view(first.grid, points, np.eye(4)) & in_view(second.grid, points, pose)]
    # Distortion moves signal and keeps its sum, so the sums give the two images' gain.
    unit = np.nanmedian(sample(first, brain.grid.points(brain.data)))
    gain = sample(first, points, True).sum() / sample(second, transformed(pose, points), True).sum()
    images = first.with_data(first.data / unit), second.with_data(second.data * gain / unit)

    shifts: Image | None = None
    for size, steps in _LEVELS:
        if 0 < size < 1.4 * grid.voxel_mm.min():
            continue
        level = _Level.of(images, grid, size, ratio, pose)
        faces = level.faces
        start = sample(shifts, faces.centres(), extend=True) if shifts else np.zeros(faces.shape)
        values = start.astype(np.float32)
        for _ in range(steps):
            values, gained = level.improved(values)
            if size:
                level = level.repositioned(values, head)
            if gained < _SETTLED:
                break
        shifts, pose = Image(values, faces.affine), level.pose
    shift, slope = (part.transpose(np.argsort(order)) for part in level.at_centres(values))
    return DistortionField(brain.with_data(shift.copy()), slope.copy(), grid.axes[:, 0], pose)


@dataclass(frozen=True, eq=False)
class _Level:
    """The problem on one grid, whose first axis is that of the phase encoding."""

    grid: Grid
    centres: Floats
    splines: tuple[Spline, Spline]
    ratio: float
    pose: Floats
    shared: Floats  # 1 where both images reach

    @classmethod
    def of(
        cls, images: tuple[Image, Image], grid: Grid, size: float, ratio: float, pose: Floats
    ) -> "_Level":
        steps = np.maximum(size / grid.voxel_mm, 1)
        shape = np.ceil(grid.shape / steps).astype(int)
        coarser = np.diag([*(grid.shape / shape), 1.0])
        coarser[:3, 3] = (grid.shape / shape - 1) / 2
        grid = Grid(tuple(shape.tolist()), grid.affine @ coarser)
        first, second = (
            Spline.smoothing(image, 1.5 * size) if size else Spline.through(image)
            for image in images
        )
        centres = grid.centres().reshape(-1, 3)
        shared = in_view(images[0].grid, centres, np.eye(4)) & in_view(
            images[1].grid, centres, pose
        )
        weights = shared.reshape(grid.shape).astype(np.float32)
        return cls(grid, centres, (first, second), ratio, pose, weights)

    @property
    def faces(self) -> Grid:
        back = np.eye(4)
        back[0, 3] = -0.5
        return Grid((self.grid.shape[0] + 1, *self.grid.shape[1:]), self.grid.affine @ back)

    @property
    def step_mm(self) -> np.float32:
        return np.float32(self.grid.voxel_mm[0])

    def at_centres(self, shifts: Floats) -> tuple[Floats, Floats]:
        return (shifts[1:] + shifts[:-1]) / 2, np.diff(shifts, axis=0) / self.step_mm

    def improved(self, shifts: Floats) -> tuple[Floats, float]:
        """After one Gauss–Newton step, and the share of the cost that it gained."""
        cost, gradient, diagonal, off = self._linearised(shifts)
        step = self._solved(diagonal, off, -gradient)
        for share in 0.5 ** np.arange(8, dtype=np.float32):
            tried = shifts + share * step
            if (after := self._cost(tried)) < cost:
                return tried, 1 - after / cost
        return shifts, 0.0

    def repositioned(self, shifts: Floats, head: Image) -> "_Level":
        """With a better pose, judged across the axis alone: along it, the field has its say."""
        (first, one), (second, other) = self._read(shifts)
        direction = self.grid.axes[:, 0].astype(np.float32)
        inside = np.nan_to_num(sample(head, self.centres)) * self.shared.ravel() > 0.5
        residual = (first[0] * one - second[0] * other).ravel()[inside]
        slopes = ((first[1:] * one + second[1:] * other) / 2).reshape(3, -1)[:, inside]
        slopes -= np.outer(direction, direction @ slopes)
        freedom = Freedom.around(head)
        effects = freedom.effects(self.pose, self.centres[inside], slopes).astype(float)
        weighted = effects / (residual**2 + 4 * np.median(residual**2) + 1e-12)
        step = np.linalg.lstsq(weighted @ effects.T, weighted @ residual, rcond=1e-4)[0]
        return replace(self, pose=freedom.stepped(self.pose, step))

    def _read(self, shifts: Floats) -> list[tuple[Floats, Floats]]:
        """For both images, the values and slopes (4, X, Y, Z) at the voxels, and the stretch."""
        shift, slope = self.at_centres(shifts)
        moves = shift.reshape(-1, 1) * self.grid.axes[:, 0].astype(np.float32)

        def read(n: int) -> tuple[Floats, Floats]:
            scale, pose = np.float32((1, -self.ratio)[n]), (np.eye(4), self.pose)[n]
            rows = self.splines[n].with_slopes(self.centres + scale * moves, pose)
            return rows.reshape(4, *self.grid.shape), 1 + scale * slope

        return threads.each(read, range(2))

    def _cost(self, shifts: Floats, residual: Floats | None = None) -> float:
        """Infinite if either image would fold."""
        strain = self.at_centres(shifts)[1] * np.float32(max(self.ratio, 1))
        if np.abs(strain).max() >= 0.99:
            return np.inf
        if residual is None:
            (first, one), (second, other) = self._read(shifts)
            residual = (first[0] * one - second[0] * other) * self.shared
        terms = [residual**2, shifts * self._roughness(shifts)]
        terms.append(2 * _BARRIER * (strain * strain) ** 2 / (1 - strain * strain))
        return sum(float(term.sum(dtype=float)) for term in terms) / 2

    def _linearised(self, shifts: Floats) -> tuple[float, Floats, Floats, Floats]:
        """The cost, its gradient, and the two diagonals of its curvature without the roughness."""
        (first, one), (second, other) = self._read(shifts)
        direction, ratio = self.grid.axes[:, 0].astype(np.float32), np.float32(self.ratio)
        residual = (first[0] * one - second[0] * other) * self.shared
        by_shift = np.tensordot(direction, first[1:] * one + ratio * second[1:] * other, 1) / 2
        by_slope = (first[0] + ratio * second[0]) / self.step_mm
        before, after = (by_shift - by_slope) * self.shared, (by_shift + by_slope) * self.shared

        scale = max(ratio, np.float32(1)) / self.step_mm
        strain = np.diff(shifts, axis=0) * scale
        square = strain * strain
        push = _BARRIER * scale * 2 * strain * square * (2 - square) / (1 - square) ** 2
        stiffness = 2 * square * (square * square - 3 * square + 6) / (1 - square) ** 3
        stiffness *= _BARRIER * scale**2
        gradient = self._roughness(shifts) + _on_faces(
            before * residual - push, after * residual + push
        )
        diagonal = _on_faces(before**2 + stiffness, after**2 + stiffness) + np.float32(1e-6)
        return self._cost(shifts, residual), gradient, diagonal, before * after - stiffness

    def _roughness(self, shifts: Floats) -> Floats:
        """The gradient of half the weighted sum of squared slopes."""
        total = np.zeros_like(shifts)
        for axis, mm in enumerate(self.grid.voxel_mm):
            rises = np.moveaxis(np.diff(shifts, axis=axis), axis, 0) * np.float32(
                _ROUGHNESS / mm**2
            )
            np.moveaxis(total, axis, 0)[1:] += rises
            np.moveaxis(total, axis, 0)[:-1] -= rises
        return total

    def _solved(self, diagonal: Floats, off: Floats, target: Floats) -> Floats:
        """By conjugate gradients, helped by the exact solution along each line of the axis."""
        weights = (_ROUGHNESS / self.grid.voxel_mm**2).astype(np.float32)
        pivots, links = diagonal + 2 * weights.sum(), off - weights[0]
        for n in range(1, len(pivots)):
            pivots[n] -= links[n - 1] ** 2 / pivots[n - 1]
        factors = links / pivots[:-1]

        def curvature(flat: Floats) -> Floats:
            x = flat.reshape(target.shape)
            return (
                diagonal * x + _on_faces(off * x[1:], off * x[:-1]) + self._roughness(x)
            ).ravel()

        def along_lines(flat: Floats) -> Floats:
            x = flat.reshape(target.shape).copy()
            for n in range(1, len(x)):
                x[n] -= factors[n - 1] * x[n - 1]
            x /= pivots
            for n in range(len(x) - 2, -1, -1):
                x[n] -= factors[n] * x[n + 1]
            return x.ravel()

        matrix, helper = (
            scipy.sparse.linalg.LinearOperator((target.size,) * 2, action, dtype=np.float32)
            for action in (curvature, along_lines)
        )
        return scipy.sparse.linalg.cg(matrix, target.ravel(), rtol=0.05, maxiter=20, M=helper)[
            0
        ].reshape(target.shape)


def _on_faces(before: Floats, after: Floats) -> Floats:
    """Sum what each voxel gives to the face before it and to the face after it."""
    total = np.zeros((len(before) + 1, *before.shape[1:]), np.float32)
    total[:-1] = before
    total[1:] += after
    return total
