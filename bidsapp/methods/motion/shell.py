"""Align the volumes of one band, each to a prediction of its own contrast.

At each point, the signal over the band's volumes has three parts: its decay with b, the part that
a tensor's anisotropy can give, and a remainder. Taken as a Gaussian process with a variance for
each part and point, the other volumes predict each one. All poses are solved together, by
Gauss–Newton: moved one at a time, the volumes would follow each other's errors.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.methods.motion import bands
from bidsapp.methods.motion.poses import Freedom
from bidsapp.methods.motion.series import Volume, in_view
from bidsapp.methods.space.spline import Spline
from bidsapp.system import threads

_ROUNDS = 12
_SETTLED_MM = 0.02
_CURVATURE_POINTS = 4000  # the curvature sets the size of a step, not where the steps end
_DAMPING = 1e-3


def projections(gradients: GradientTable) -> tuple[Floats, Floats]:
    """Matrices (n, n) that take a band's signal to its anisotropic part, and to its remainder."""
    decays, usual = bands.decays(gradients), gradients.typical_decay
    shapes = bands.anisotropy(gradients) * (usual / usual.mean())[:, None]
    shapes[:, [0, 3, 5]] -= shapes[:, [0, 3, 5]].mean(axis=1, keepdims=True)
    left, spread, _ = np.linalg.svd(shapes - decays @ (decays.T @ shapes), full_matrices=False)
    basis = left[:, spread > 0.1]  # repeats of one direction span nothing
    anisotropic = basis @ basis.T
    return anisotropic, np.eye(len(gradients)) - decays @ decays.T - anisotropic


def align(
    volumes: Sequence[Volume],
    splines: Sequence[Spline],
    gradients: GradientTable,
    *,
    poses: Floats,
    points: Floats,
) -> Floats:
    """Better poses (n, 4, 4). Their mean stays where it was, and so does their trend with b:
    a motion that follows b looks like another decay."""
    freedoms = [volume.freedom for volume in volumes]
    means = [
        spline.at(points[::10], pose).mean() for spline, pose in zip(splines, poses, strict=True)
    ]
    decays = bands.decays(gradients)
    expected = decays @ (decays.T @ means) / max(np.mean(means), 1e-30)
    gains = (expected / np.maximum(means, 1e-30)).astype(np.float32)
    for _ in range(_ROUNDS):
        seen = points
        for volume, pose in zip(volumes, poses, strict=True):
            seen = seen[in_view(volume.image.grid, seen, pose, margin=0.5)]
        if len(seen) < len(points) / 10:
            break
        read = _read(splines, poses, seen)
        read *= gains[:, None, None]
        rotated = [
            f.rotation(p).T @ g for f, p, g in zip(freedoms, poses, gradients.bvecs, strict=True)
        ]
        steps = _steps(
            read, GradientTable(gradients.bvals, np.array(rotated)), freedoms, poses, seen
        )
        gains *= np.exp(steps[:, -1] / 50).astype(np.float32)
        poses = np.stack(
            [f.stepped(p, s[:-1]) for f, p, s in zip(freedoms, poses, steps, strict=True)]
        )
        if np.abs(steps[:, :-1]).max() < _SETTLED_MM:
            break
    return poses


def _read(splines: Sequence[Spline], poses: Floats, points: Floats) -> Floats:
    """Values and slopes (volumes, 4, points)."""
    rows = threads.each(lambda n: splines[n].with_slopes(points, poses[n]), range(len(poses)))
    return np.stack(rows)


def _steps(
    read: Floats,
    gradients: GradientTable,
    freedoms: Sequence[Freedom],
    poses: Floats,
    points: Floats,
) -> Floats:
    """For each volume, the change of its pose's parameters and then of its gain."""
    count = len(read)
    parts = [part.astype(np.float32) for part in projections(gradients)]
    residuals = [part @ read[:, 0] for part in parts]
    weights = _weights(residuals, [round(np.trace(part)) for part in parts])
    surprise = weights[0] * residuals[0] + weights[1] * residuals[1]
    predicted = read - (parts[1] @ read.reshape(count, -1)).reshape(read.shape)

    some = slice(None, None, max(len(points) // _CURVATURE_POINTS, 1))
    pulls, sampled = [], []
    for n, freedom in enumerate(freedoms):
        effects = np.vstack(
            [freedom.effects(poses[n], points, predicted[n, 1:]), predicted[n, :1] / 50]
        )
        pulls.append(effects @ surprise[n])
        sampled.append(effects[:, some].copy())
    size, effects = len(pulls[0]), np.concatenate(sampled)
    curvature = np.zeros((count * size, count * size))
    for part, weight in zip(parts, weights, strict=True):
        scaled = effects * np.sqrt(weight[some] * len(points) / effects.shape[1])
        curvature += np.kron(part, np.ones((size, size), np.float32)) * (scaled @ scaled.T)
    typical = curvature.diagonal().reshape(count, size).mean(axis=0) + 1e-12
    trends = bands.trends(gradients)
    curvature += np.kron(1e3 * trends @ trends.T + _DAMPING * np.eye(count), np.diag(typical))
    return -scipy.linalg.solve(curvature, np.concatenate(pulls), assume_a="sym").reshape(
        count, size
    )


def _weights(residuals: Sequence[Floats], ranks: Sequence[int]) -> list[Floats]:
    """One over each part's variance at each point."""
    anisotropic, rest = (
        np.einsum("nv,nv->v", part, part) / max(rank, 1)
        for part, rank in zip(residuals, ranks, strict=True)
    )
    noise = np.median(rest if ranks[1] else anisotropic) + np.float32(1e-6)
    return [1 / (noise + np.maximum(anisotropic, rest)), 1 / (noise + rest)]
