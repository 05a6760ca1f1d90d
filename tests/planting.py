"""Plant motion, dropout and distortion in a scan, with SciPy alone, and measure what is left."""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bidsapp.core.gradients import GradientTable
from bidsapp.core.scan import PhaseEncoding
from bidsapp.inputs.bids.dataset import Run
from bidsapp.inputs.bids.scans import read_run
from bidsapp.methods.dwi import shape, tensor
from bidsapp.methods.dwi.mask import brain_mask
from bidsapp.methods.motion.estimate import estimate_poses
from bidsapp.methods.motion.resample import Placed, Unwarping, resample
from bidsapp.methods.motion.series import VolumeSeries
from bidsapp.methods.simulate import person
from bidsapp.outputs.derivatives.names import sidecar_of


def random_poses(scan, brain, seed, mm=3.0, degrees=3.0, eddy=0.02):
    """Poses and their rotations. The first volume stays; eddy currents follow the gradient."""
    rng = np.random.default_rng(seed)
    centre = brain.grid.points(brain.data).mean(axis=0)
    phase = scan.phase_axis if eddy else np.zeros(3)
    coupling = eddy * (np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3)))
    poses, rotations = [np.eye(4)], [np.eye(3)]
    for bvec in scan.gradients.bvecs[1:]:
        rotation = Rotation.from_rotvec(rng.uniform(-degrees, degrees, 3), degrees=True).as_matrix()
        pose = np.eye(4)
        pose[:3, :3] = (np.eye(3) + np.outer(phase, coupling @ bvec)) @ rotation
        shift = rng.uniform(-mm, mm, 3) + phase * 40 * eddy * bvec[2]
        pose[:3, 3] = centre + shift - pose[:3, :3] @ centre
        poses.append(pose)
        rotations.append(rotation)
    return np.stack(poses), np.stack(rotations)


def moved(scan, poses, rotations):
    """Each volume shows the head at its pose, and its b-vector is rotated to match."""
    volumes = [
        ndimage.affine_transform(
            volume, np.linalg.inv(pose @ scan.affine) @ scan.affine, mode="nearest"
        ).clip(0)
        / np.linalg.det(pose)
        for volume, pose in zip(scan.volumes, poses, strict=True)
    ]
    bvecs = np.einsum("nij,nj->ni", rotations, scan.gradients.bvecs)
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


def corrected(scan, brain, poses=None):
    """The scan after motion and eddy correction, by the given poses or else by estimated ones."""
    series = VolumeSeries.of([scan], brain, motion=True, eddy=True)
    if poses is None:
        poses = estimate_poses(series, np.tile(np.eye(4), (len(scan.volumes), 1, 1)))
    still, gradients = Unwarping.none(scan.grid), series.rotated(poses)
    placed = [
        Placed(volume, pose, still, np.zeros(volume.slice_count, bool))
        for volume, pose in zip(series.volumes, poses, strict=True)
    ]
    return replace(scan, volumes=resample(placed, gradients), gradients=gradients), poses


def fa_and_v1(scan, inside):
    evals, evecs = tensor.decompose(tensor.fit(scan.signal(inside), scan.gradients).tensors)
    return shape.fractional_anisotropy(evals.clip(0)), evecs[:, :, 0]


def read_with_brain(path):
    """A run with its sidecar, and its brain mask."""
    run = replace(Run.beside(path), sidecars=(sidecar_of(path),))
    scan = read_run(run).scan
    return scan, brain_mask(scan.mean_b0(), scan.mean_weighted())


def still_scan(anatomy, bval=1000, directions=18, voxel_mm=3.0, snr=30, seed=0):
    """A simulated scan with no motion, and its brain mask."""
    rng = np.random.default_rng(seed)
    where = person.positions(person.field_of_view(anatomy, voxel_mm), rng)
    gradients = person.scheme(directions, bval)
    scan = person.acquire(anatomy, where, gradients, noise=anatomy.white_s0() / snr, rng=rng)
    scan = replace(scan, phase_encoding=PhaseEncoding(1, 1))
    return scan, brain_mask(scan.mean_b0(), scan.mean_weighted())


def distorted(image, shift, axis=1):
    """The image with each voxel's signal moved by `shift` voxels along an axis; none is lost."""
    lines, moves = (np.moveaxis(data, axis, -1) for data in (image, shift))
    size = lines.shape[-1]
    edges, result = np.arange(size + 1) - 0.5, np.empty_like(lines)
    for at in np.ndindex(lines.shape[:-1]):
        landed = edges + np.interp(edges, np.arange(size), moves[at])
        result[at] = np.diff(np.interp(edges, landed, np.append(0, lines[at].cumsum())))
    return np.moveaxis(result, -1, axis)


def bump(grid, centre, width_mm):
    return np.exp(-((grid.centres() - centre) ** 2).sum(axis=-1) / (2 * width_mm**2))
