"""Deterministic tracking along the tensor's principal direction.

FACT (Mori et al., 1999) runs straight through each voxel and turns at its boundary. The
interpolated tracker takes small steps along the mean direction of the voxels around it, and so
gets past a single voxel that would stop FACT. The probabilistic one lets each streamline wander
from that direction by about its uncertainty, and so finds a tract that a larger one overshadows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from bidsapp.core.arrays import Array, Bools, Floats
from bidsapp.core.image import Grid, Image, bounding_box
from bidsapp.methods.kernels import inlined, kernel
from bidsapp.methods.tracts.streamlines import Streamlines
from bidsapp.system import threads

MAX_LENGTH_MM = 250.0  # each way from the seed; it ends a loop
STEP_MM = 1.0  # of the interpolated tracker
# FACT sticks on a face where two voxels point at each other, unless it steps a little past it.
_PAST_FACE_MM = 0.1
_LEAST_SUPPORT = 0.3  # the share of interpolation weight that must agree for a step
WANDER_DEG, _WANDER_MM = 25.0, 10.0  # its SD along each axis, and how far it persists
_MOST_STEPS, _SEEDS_AT_ONCE, _MARGIN = 1000, 8192, 2


@dataclass(frozen=True)
class Limits:
    """`max_angle_deg`, below 90, holds between the directions of two voxels."""

    min_fa: float = 0.2
    max_angle_deg: float = 45.0
    min_length_mm: float = 20.0


@dataclass(frozen=True, eq=False)
class DirectionField:
    """Unit world directions (X, Y, Z, 3), which are 0 where FA is too low and along the edges."""

    directions: Image
    limits: Limits

    @classmethod
    def of(cls, v1: Image, fa: Image, limits: Limits) -> "DirectionField":
        """Both on one grid. They are put in RAS order, so that storage cannot change a result."""
        v1, passable = v1.reordered(), fa.reordered().data > limits.min_fa
        box = bounding_box(passable) if passable.any() else (slice(0, 1),) * 3
        kept = np.pad(passable[box], _MARGIN)
        directions = np.zeros((*kept.shape, 3), np.float32)
        directions[kept] = v1.data[box][passable[box]]
        shift = np.eye(4)
        shift[:3, 3] = -_MARGIN
        return cls(Image(directions, v1.grid.part(box).affine @ shift), limits)

    @property
    def grid(self) -> Grid:
        return self.directions.grid

    def seeds(self, spacing_mm: float = np.inf, within: Bools | None = None) -> Floats:
        """An even lattice in every passable voxel, no coarser than this; by default its centre."""
        counts = np.ceil(self.grid.voxel_mm / spacing_mm - 0.01).clip(1)
        offsets = np.array(list(product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts))))
        passable = np.einsum("...c,...c", self.directions.data, self.directions.data) > 0
        voxels = np.argwhere(passable if within is None else passable & within)
        return self.grid.to_world((voxels[:, None] + offsets).astype(np.float32).reshape(-1, 3))

    def track(self, seeds: Floats, tracker: str = "fact", draw: int = 0) -> Streamlines:
        """A streamline for each seed (n, 3) that gives one of the least length.

        `draw` picks the random numbers.
        """
        return Streamlines.joined(list(self._chunks(seeds, tracker, draw)))

    def _chunks(self, seeds: Floats, tracker: str, draw: int) -> Iterator[Streamlines]:
        affine = np.ascontiguousarray(self.grid.affine, np.float64)
        to_voxels = tuple(np.linalg.inv(affine)[:3, :3].ravel().tolist())
        voxels = np.ascontiguousarray(self.grid.to_voxels(seeds), np.float64)
        cosine = max(float(np.cos(np.radians(self.limits.max_angle_deg))), 1e-6)
        shortest = float(self.limits.min_length_mm)
        step = min(STEP_MM, float(self.grid.voxel_mm.min()))
        wander = float(np.radians(WANDER_DEG)) if tracker == "probabilistic" else 0.0

        def work(at: int) -> Streamlines:
            some, field = voxels[at : at + _SEEDS_AT_ONCE], self.directions.data
            rng = None if tracker == "fact" else np.random.default_rng([draw, at])
            rules = cosine, shortest, step, wander, rng
            return Streamlines.of(*_track(field, affine, to_voxels, some, *rules))

        return threads.stream(work, range(0, len(voxels), _SEEDS_AT_ONCE))


Triple = tuple[float, float, float]


@inlined
def _in_voxels(m: tuple[float, ...], x: float, y: float, z: float) -> Triple:
    return (
        m[0] * x + m[1] * y + m[2] * z,
        m[3] * x + m[4] * y + m[5] * z,
        m[6] * x + m[7] * y + m[8] * z,
    )


@inlined
def _inside(field: Array, x: float, y: float, z: float) -> bool:
    return (
        0 <= x < field.shape[0] - 1 and 0 <= y < field.shape[1] - 1 and 0 <= z < field.shape[2] - 1
    )


@inlined
def _to_face(place: float, voxel: int, speed: float) -> float:
    return abs(voxel + np.copysign(0.5, speed) - place) / max(abs(speed), 1e-12)


@kernel
def _fact(
    field: Array, m: tuple[float, ...], seed: Triple, v: Triple, cosine: float, path: Array
) -> tuple[int, float]:
    """One way from the seed. Fills `path` in voxel coordinates, and gives its count and length."""
    (x, y, z), (vx, vy, vz) = seed, v
    i, j, k = int(x + 0.5), int(y + 0.5), int(z + 0.5)
    count, length = 0, 0.0
    while count < _MOST_STEPS and length < MAX_LENGTH_MM:
        dx, dy, dz = _in_voxels(m, vx, vy, vz)
        mm = min(_to_face(x, i, dx), _to_face(y, j, dy), _to_face(z, k, dz)) + _PAST_FACE_MM
        x, y, z, length = x + mm * dx, y + mm * dy, z + mm * dz, length + mm
        path[count, 0], path[count, 1], path[count, 2] = x, y, z
        count += 1
        if not _inside(field, x, y, z):
            break
        i, j, k = int(x + 0.5), int(y + 0.5), int(z + 0.5)
        wx, wy, wz = field[i, j, k, 0], field[i, j, k, 1], field[i, j, k, 2]
        inner = vx * wx + vy * wy + vz * wz
        if abs(inner) < cosine:  # so too where FA is too low
            break
        sign = np.copysign(1.0, inner)
        vx, vy, vz = sign * wx, sign * wy, sign * wz
    # The last point stays in the last voxel that was passed.
    back = min(1.1 * _PAST_FACE_MM, mm)
    path[count - 1, 0], path[count - 1, 1] = x - back * dx, y - back * dy
    path[count - 1, 2] = z - back * dz
    return count, length - back


@kernel
def _blend(field: Array, x: float, y: float, z: float, v: Triple, cosine: float) -> Triple:
    """The mean direction of the eight voxels around a point that agree with v; 0 if too few do."""
    if not _inside(field, x, y, z):
        return 0.0, 0.0, 0.0
    i, j, k = int(x), int(y), int(z)
    x, y, z = x - i, y - j, z - k
    sx = sy = sz = support = 0.0
    for corner in range(8):
        a, b, c = corner >> 2, (corner >> 1) & 1, corner & 1
        wx, wy = field[i + a, j + b, k + c, 0], field[i + a, j + b, k + c, 1]
        wz = field[i + a, j + b, k + c, 2]
        inner = v[0] * wx + v[1] * wy + v[2] * wz
        if abs(inner) >= cosine:
            weight = (x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z)
            support += weight
            weight = np.copysign(weight, inner)
            sx, sy, sz = sx + weight * wx, sy + weight * wy, sz + weight * wz
    if support < _LEAST_SUPPORT:
        return 0.0, 0.0, 0.0
    size = np.sqrt(sx * sx + sy * sy + sz * sz)
    return sx / size, sy / size, sz / size


@kernel
def _interpolated(
    field: Array,
    m: tuple[float, ...],
    seed: Triple,
    v: Triple,
    cosine: float,
    mm: float,
    wander: float,
    rng: np.random.Generator,
    path: Array,
) -> tuple[int, float]:
    """Like `_fact`, by the midpoint rule; a path that wanders has no need of that accuracy."""
    (x, y, z), count = seed, 0
    v = _blend(field, x, y, z, v, cosine)
    kept = np.exp(-mm / _WANDER_MM)
    fresh, ex, ey, ez = wander * np.sqrt(1 - kept**2), 0.0, 0.0, 0.0
    while count < _MOST_STEPS and count * mm < MAX_LENGTH_MM:
        if wander:
            ex = kept * ex + fresh * rng.standard_normal()
            ey = kept * ey + fresh * rng.standard_normal()
            ez = kept * ez + fresh * rng.standard_normal()
        else:
            dx, dy, dz = _in_voxels(m, v[0] * mm, v[1] * mm, v[2] * mm)
            v = _blend(field, x + dx / 2, y + dy / 2, z + dz / 2, v, cosine)
        dx, dy, dz = _in_voxels(m, (v[0] + ex) * mm, (v[1] + ey) * mm, (v[2] + ez) * mm)
        x, y, z = x + dx, y + dy, z + dz
        v = _blend(field, x, y, z, v, cosine)
        if v == (0.0, 0.0, 0.0):
            break
        path[count, 0], path[count, 1], path[count, 2] = x, y, z
        count += 1
    return count, count * mm


@kernel
def _track(
    field: Array,
    affine: Array,
    m: tuple[float, ...],
    seeds: Array,
    cosine: float,
    shortest: float,
    step: float,
    wander: float,
    rng: np.random.Generator | None,
) -> tuple[Array, Array]:
    """World points and counts. With no `rng` it is FACT, and nothing else is compiled."""
    points, counts = np.empty((32 * len(seeds) + 2 * _MOST_STEPS + 1, 3), np.float32), [0][:0]
    back, ahead, used = np.empty((_MOST_STEPS + 1, 3)), np.empty((_MOST_STEPS, 3)), 0
    for n in range(len(seeds)):
        seed = x, y, z = seeds[n, 0], seeds[n, 1], seeds[n, 2]
        if not _inside(field, x, y, z):
            continue
        i, j, k = int(x + 0.5), int(y + 0.5), int(z + 0.5)
        v = (
            np.float64(field[i, j, k, 0]),
            np.float64(field[i, j, k, 1]),
            np.float64(field[i, j, k, 2]),
        )
        if v == (0.0, 0.0, 0.0):
            continue
        against = -v[0], -v[1], -v[2]
        back[0, 0], back[0, 1], back[0, 2] = seed
        if rng is not None:
            behind, back_mm = _interpolated(
                field, m, seed, against, cosine, step, wander, rng, back[1:]
            )
            before, ahead_mm = _interpolated(field, m, seed, v, cosine, step, wander, rng, ahead)
        else:
            behind, back_mm = _fact(field, m, seed, against, cosine, back[1:])
            before, ahead_mm = _fact(field, m, seed, v, cosine, ahead)
        if back_mm + ahead_mm < shortest or not behind + before:
            continue
        if used + behind + 1 + before > len(points):
            points = np.concatenate((points, points))
        for at in range(behind, -1, -1):
            _put(points, used + behind - at, affine, back, at)
        for at in range(before):
            _put(points, used + behind + 1 + at, affine, ahead, at)
        counts.append(behind + 1 + before)
        used += counts[-1]
    return points[:used], np.array(counts)


@inlined
def _put(points: Array, row: int, affine: Array, path: Array, at: int) -> None:
    x, y, z = path[at, 0], path[at, 1], path[at, 2]
    for axis in range(3):
        points[row, axis] = (
            affine[axis, 0] * x + affine[axis, 1] * y + affine[axis, 2] * z + affine[axis, 3]
        )
