"""Join the runs of one session."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bidsapp.gradients import GradientTable
from bidsapp.image import Grid, Image
from bidsapp.methods.space.sampling import resample
from bidsapp.scan import Scan


def on_grid(scan: Scan, grid: Grid) -> Scan:
    """The scan on another grid, matched by world coordinates; 0 where it does not reach."""
    if scan.grid.same_as(grid):
        return scan
    volumes = [resample(Image(v, scan.affine), grid).zero_filled().data for v in scan.volumes]
    return replace(scan, volumes=np.stack(volumes), affine=grid.affine)


def gain(scan: Scan, reference: Scan) -> float | None:
    """The factor that makes a scan as bright as a reference on its grid, in their lowest shared
    shell. None if they share none."""
    for shell in np.unique(reference.gradients.shells):
        own = np.abs(scan.gradients.shells - shell) <= 0.02 * shell
        if own.any():
            ours, theirs = (
                scan.mean(own).data,
                reference.mean(reference.gradients.shells == shell).data,
            )
            head = (ours > ours.mean()) & (theirs > theirs.mean())
            return float(np.median(theirs[head] / ours[head])) if head.any() else None
    return None


def join(scans: Sequence[Scan], gains: Sequence[float]) -> Scan:
    """Scans on one grid, one after another. A voxel that one of them lacks is 0 in all."""
    if len(scans) == 1:
        return scans[0]
    volumes = np.concatenate([scan.volumes for scan in scans])
    factors = np.repeat(gains, [len(scan.volumes) for scan in scans]).astype(np.float32)
    volumes *= factors[:, None, None, None]
    for scan in scans:
        volumes *= scan.volumes.any(axis=0)
    gradients = GradientTable.joined([scan.gradients for scan in scans])
    return replace(scans[0], volumes=volumes, gradients=gradients)
