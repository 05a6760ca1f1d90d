"""Probabilistic tracking on the fibres' orientations, which deconvolution gives.

Each step is drawn from the directions near the last one, by the square of their amplitudes half a
step ahead. It reads one of the voxels around that point, each as often as interpolation weighs it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bidsapp.core.arrays import Array, Bools, Floats, Ints
from bidsapp.core.gradients import spiral
from bidsapp.core.image import Grid, Image
from bidsapp.core.morphology import erode
from bidsapp.core.scan import Scan
from bidsapp.methods.dwi import deconvolution
from bidsapp.methods.kernels import inlined, kernel, prefetch
from bidsapp.methods.tracts.streamlines import Streamlines
from bidsapp.methods.tracts.tracking import MAX_LENGTH_MM, STEP_MM
from bidsapp.system import threads

LEAST_AMPLITUDE, LEAST_FA, TURN_DEG = 0.1, 0.1, 22.0
LEFT, RIGHT, BARRED = 1, 2, 3
_DIRECTIONS = spiral(256)
_IN_CONE = round(len(_DIRECTIONS) * (1 - np.cos(np.radians(TURN_DEG))))
_TOP_AMPLITUDE = 2.0  # stored in a byte, as 255
_EARLY = 6  # walkers, by which amplitudes are fetched ahead
_TRIES = 3  # of the voxels around a point, before a streamline ends there
_DEEP_MM, _SEEDS_AT_ONCE, _CHUNK = 6.0, 1024, 16_384


def fibres_of(scan: Scan, brain: Bools, within: Bools) -> tuple[Floats, deconvolution.Response]:
    """The harmonics (n, coefficients) of the voxels `within`, by the response of the deep brain."""
    table, b0 = scan.gradients, scan.mean_b0().data

    def relative(where: Bools) -> Floats:
        return scan.signal(where) / np.maximum(b0[where], 1e-6 * b0.max())[:, None]

    deep = erode(brain, _DEEP_MM, scan.grid.voxel_mm)
    order = deconvolution.order_for(table)
    response = deconvolution.Response.of(relative(deep if deep.any() else brain), table, order)
    return deconvolution.deconvolve(relative(within).clip(0, 2), table, response), response


@dataclass(frozen=True, eq=False)
class Route:
    """Each voxel has `marks`, as bits. A streamline must gather all those of one of the `ways`, and
    is given up once it has both LEFT and RIGHT. The image may be a part of the scan's grid."""

    marks: Image
    ways: Ints


@dataclass(frozen=True, eq=False)
class OrientationField:
    """`rows` numbers the voxels that can be passed, and is 0 elsewhere. Their `amplitudes` are
    (1 + voxels, directions)."""

    rows: Image
    amplitudes: Array
    min_length_mm: float

    @classmethod
    def of(cls, fibres: Floats, order: int, where: Image, shortest_mm: float) -> "OrientationField":
        """`fibres` are the harmonics of a mask's voxels."""
        basis = deconvolution.harmonics(_DIRECTIONS, order).T.astype(np.float32)
        amplitudes = np.zeros((1 + len(fibres), len(_DIRECTIONS)), np.uint8)

        def fill(part: slice) -> None:
            own = fibres[part] @ basis
            own *= (own >= LEAST_AMPLITUDE) * np.float32(255 / _TOP_AMPLITUDE)
            amplitudes[1:][part] = own.clip(0, 255)

        threads.in_chunks(fill, len(fibres), _CHUNK)
        rows = Image.filled(np.arange(1, 1 + len(fibres), dtype=np.int32), where)
        return cls(rows, amplitudes, shortest_mm)

    @property
    def grid(self) -> Grid:
        return self.rows.grid

    def with_rods(self, where: Image, directions: Floats, fa: Floats) -> "OrientationField":
        """A mask's voxels get one fibre each (n, 3), if their FA allows for any."""
        lobes = np.nan_to_num((directions @ _DIRECTIONS.T) ** 16 * (fa * (fa > LEAST_FA))[:, None])
        lobes *= (lobes >= LEAST_AMPLITUDE / 2) * 255
        fresh = len(self.amplitudes) + np.arange(len(fa), dtype=np.int32)
        numbers = Image.filled(fresh, where).reordered(self.grid.affine).data
        rows = self.rows.with_data(np.where(numbers > 0, numbers, self.rows.data).copy("C"))
        amplitudes = np.vstack([self.amplitudes, lobes.clip(0, 255).astype(np.uint8)])
        return OrientationField(rows, amplitudes, self.min_length_mm)

    def track(self, seeds: Floats, draw: int = 0, route: Route | None = None) -> Streamlines:
        """A streamline for each seed (n, 3) that gives one of the least length, on that route.

        The random numbers depend only on `draw`, and on the seeds' order.
        """
        route = route or Route(self.rows.with_data(0 * self.rows.data), np.zeros(1, np.uint32))
        marks = route.marks
        if not np.array_equal(marks.affine, self.grid.affine):
            marks = marks.reordered(self.grid.affine)
        corner = (marks.grid.to_voxels(self.grid.affine[:3, 3]) + 0.5).astype(np.float32)
        voxels = np.ascontiguousarray(self.grid.to_voxels(seeds), np.float32)
        both = np.vstack([_DIRECTIONS, -_DIRECTIONS]) * STEP_MM
        steps = (both @ np.linalg.inv(self.grid.affine[:3, :3]).T).astype(np.float32)
        field = self.rows.data, self.amplitudes, steps, _cones()
        marked = np.ascontiguousarray(marks.data, np.uint32), corner

        def work(at: int) -> Streamlines:
            state = np.random.default_rng([draw, at]).integers(1, 2**63, 1).astype(np.uint64)
            own = voxels[at : at + _SEEDS_AT_ONCE]
            headings, counts, met = _walk(*field, *marked, own, state)
            sizes = counts.sum(axis=1, dtype=np.int64) + 1
            kept = (met[:, None] & route.ways == route.ways).any(axis=1) & (met & BARRED != BARRED)
            kept &= sizes > max(self.min_length_mm / STEP_MM, 1)
            points = _points(own[kept], headings[kept], counts[kept], steps, sizes[kept].sum())
            return Streamlines.of(self.grid.to_world(points), sizes[kept])

        return Streamlines.joined(threads.each(work, range(0, len(voxels), _SEEDS_AT_ONCE)))


@cache
def _cones() -> Array:
    """For each direction, as many of the nearest as lie within the sharpest turn."""
    both = np.vstack([_DIRECTIONS, -_DIRECTIONS])
    return np.ascontiguousarray(np.argsort(-both @ both.T, axis=1)[:, :_IN_CONE], np.uint16)


@inlined
def _random(state: Array) -> np.uint64:
    """Marsaglia's xorshift, with Vigna's multiplier."""
    x = state[0]
    x ^= x >> np.uint64(12)
    x ^= x << np.uint64(25)
    x ^= x >> np.uint64(27)
    state[0] = x
    return x * np.uint64(0x2545F4914F6CDD1D)


@inlined
def _share(bits: np.uint64, shift: int) -> np.float32:
    return np.float32((bits >> np.uint64(shift)) & np.uint64(0xFFFF)) / np.float32(0x10000)


@inlined
def _voxel(image: Array, x: float, y: float, z: float) -> np.uint64:
    """Its value, or 0 outside the image. The coordinates are rounded down."""
    i, j, k = (
        np.uint64(np.int64(x + 1) - 1),
        np.uint64(np.int64(y + 1) - 1),
        np.uint64(np.int64(z + 1) - 1),
    )
    nx, ny, nz = np.uint64(image.shape[0]), np.uint64(image.shape[1]), np.uint64(image.shape[2])
    return np.uint64(image[i, j, k] if (i < nx) & (j < ny) & (k < nz) else 0)


@inlined
def _drawn(amplitudes: Array, row: int, cones: Array, cone: int, sums: Array, share: float) -> int:
    """One of a cone's directions, or −1 if the voxel has no fibres along any."""
    total = np.int32(0)
    for c in range(_IN_CONE):
        amplitude = np.int32(amplitudes[row, np.uint8(cones[cone, c])])
        sums[c] = total = np.int32(total + amplitude * amplitude)
    goal, chosen = np.int32(share * total), np.uint32(0)
    for c in range(_IN_CONE - 1):
        chosen = np.uint32(chosen + (sums[c] <= goal))
    return int(cones[cone, chosen] + 0) if total else -1


@inlined
def _drawn_from_all(amplitudes: Array, row: int, share: float) -> int:
    total = np.int32(0)
    for c in range(256):
        total = np.int32(total + np.int32(amplitudes[row, c]) ** 2)
    rest = np.int32(share * total)
    for c in range(256 if total else 0):
        rest = np.int32(rest - np.int32(amplitudes[row, c]) ** 2)
        if rest < 0:
            return c
    return -1


@kernel
def _walk(
    rows: Array,
    amplitudes: Array,
    steps: Array,
    cones: Array,
    marks: Array,
    corner: Array,
    seeds: Array,
    state: Array,
) -> tuple[Array, Array, Array]:
    """Each seed's headings (n, 2, steps) both ways, their counts (n, 2), and the marks that it met.

    All walkers take a step in turn, so that the processor waits for no one's memory.
    """
    most, half, size = int(MAX_LENGTH_MM / STEP_MM), np.float32(0.5), 2 * len(seeds)
    headings, counts = np.empty((size, most), np.uint16), np.zeros(size, np.uint32)
    places, last = np.empty((size, 3), np.float32), np.empty(size, np.uint16)
    misses, met = np.zeros(size, np.uint8), np.zeros(len(seeds), np.uint32)
    walking, left = np.empty(size, np.uint32), 0
    sums = np.empty(_IN_CONE, np.int32)
    for n in range(len(seeds)):
        x, y, z, bits = seeds[n, 0], seeds[n, 1], seeds[n, 2], _random(state)
        row = _voxel(rows, x + _share(bits, 0), y + _share(bits, 16), z + _share(bits, 32))
        first = _drawn_from_all(amplitudes, row, _share(bits, 48))
        met[n] = _voxel(marks, x + corner[0], y + corner[1], z + corner[2])
        for w in range(2 * n, 2 * n + 2 * (first >= 0)):
            places[w, 0], places[w, 1], places[w, 2], last[w] = x, y, z, first + 256 * (w & 1)
            walking[left], left = w, left + 1
    ahead, shares = np.empty(size, np.uint32), np.empty(size, np.float32)
    while left:
        for at in range(left):
            v, bits = walking[at], _random(state)
            x = places[v, 0] + half * steps[last[v], 0] + _share(bits, 0)
            y = places[v, 1] + half * steps[last[v], 1] + _share(bits, 16)
            z = places[v, 2] + half * steps[last[v], 2] + _share(bits, 32)
            ahead[at], shares[at] = _voxel(rows, x, y, z), _share(bits, 48)
        were, left = left, 0
        for at in range(were):
            if at + _EARLY < were:
                soon = 256 * ahead[at + _EARLY] + np.uint8(last[walking[at + _EARLY]])
                prefetch(amplitudes, soon - 40)
                prefetch(amplitudes, soon + 24)
            v = walking[at]
            turned = _drawn(amplitudes, ahead[at], cones, last[v], sums, shares[at])
            seed = np.uint32(v >> 1)
            misses[v] = misses[v] + 1 if turned < 0 else 0
            if turned >= 0:
                headings[v, counts[v]] = last[v] = heading = np.uint16(turned)
                counts[v] += 1
                places[v, 0] = x = places[v, 0] + steps[heading, 0]
                places[v, 1] = y = places[v, 1] + steps[heading, 1]
                places[v, 2] = z = places[v, 2] + steps[heading, 2]
                met[seed] |= _voxel(marks, x + corner[0], y + corner[1], z + corner[2])
            walking[left] = v
            left += (misses[v] < _TRIES) & (counts[v] < most) & (met[seed] & BARRED != BARRED)
    return headings.reshape(-1, 2, most), counts.reshape(-1, 2), met


@kernel
def _points(seeds: Array, headings: Array, counts: Array, steps: Array, size: int) -> Array:
    """In voxel coordinates: from one end, by the seed, to the other."""
    points, used = np.empty((size, 3), np.float32), 0
    for n in range(len(seeds)):
        middle = used + counts[n, 0]
        for axis in range(3):
            points[middle, axis] = seeds[n, axis]
            for way in range(2):
                place = seeds[n, axis]
                for k in range(counts[n, way]):
                    place += steps[headings[n, way, k], axis]
                    points[middle + (2 * way - 1) * (k + 1), axis] = place
        used = middle + counts[n, 1] + 1
    return points
