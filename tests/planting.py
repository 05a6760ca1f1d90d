"""Plant motion, eddy currents and dropout in a scan, with SciPy alone, and measure what is left."""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bidsapp.gradients import GradientTable


def random_poses(scan, brain, seed, mm=3.0, degrees=3.0, eddy=0.02):
    """Poses and their rotations. The first volume stays; eddy currents follow the gradient."""
    rng = np.random.default_rng(seed)
    centre = brain.grid.points(brain.data).mean(axis=0)
    phase = scan.phase_axis if eddy else np.zeros(3)
    coupling = eddy * (np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3)))
    poses, turns = [np.eye(4)], [np.eye(3)]
    for bvec in scan.gradients.bvecs[1:]:
        turn = Rotation.from_rotvec(rng.uniform(-degrees, degrees, 3), degrees=True).as_matrix()
        pose = np.eye(4)
        pose[:3, :3] = (np.eye(3) + np.outer(phase, coupling @ bvec)) @ turn
        shift = rng.uniform(-mm, mm, 3) + phase * 40 * eddy * bvec[2]
        pose[:3, 3] = centre + shift - pose[:3, :3] @ centre
        poses.append(pose)
        turns.append(turn)
    return np.stack(poses), np.stack(turns)


def moved(scan, poses, turns):
    """Each volume shows the head at its pose, and its b-vector is turned to match."""
    volumes = [
        ndimage.affine_transform(
            volume, np.linalg.inv(pose @ scan.affine) @ scan.affine, mode="nearest"
        ).clip(0)
        / np.linalg.det(pose)
        for volume, pose in zip(scan.volumes, poses, strict=True)
    ]
    bvecs = np.einsum("nij,nj->ni", turns, scan.gradients.bvecs)
    gradients = GradientTable(scan.gradients.bvals, bvecs)
    return replace(scan, volumes=np.stack(volumes).astype(np.float32), gradients=gradients)


def errors_mm(found, truth, brain):
    """For each volume, the mean distance over the brain between two poses."""
    points = brain.grid.points(brain.data)[::50]
    return np.array(
        [
            np.linalg.norm(apply_affine(a, points) - apply_affine(b, points), axis=1).mean()
            for a, b in zip(found, truth, strict=True)
        ]
    )


def with_dropout(scan, brain, seed, share=0.03, left=(0.2, 0.7)):
    """The scan, and which (volumes, slices) keep only part of their signal."""
    rng = np.random.default_rng(seed)
    area = np.moveaxis(brain.data, scan.slice_axis, 0).sum(axis=(1, 2))
    planted = rng.random((len(scan.volumes), len(area))) < share
    planted &= ~scan.gradients.is_b0[:, None] & (area > 0.1 * area.max())
    volumes = scan.volumes.copy()
    factors = rng.uniform(*left, planted.sum())[:, None, None]
    np.moveaxis(volumes, 1 + scan.slice_axis, 1)[planted] *= factors.astype(np.float32)
    return replace(scan, volumes=volumes), planted
