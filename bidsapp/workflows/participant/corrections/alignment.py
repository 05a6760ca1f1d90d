"""Motion, eddy currents and dropout, within the runs of one phase-encoding direction."""

from dataclasses import dataclass

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.image import Image
from bidsapp.methods.dwi import joining
from bidsapp.methods.motion import dropout
from bidsapp.methods.motion.estimate import estimate_poses, pose_of
from bidsapp.methods.motion.resample import Placed, Unwarping, mean_of
from bidsapp.methods.motion.series import VolumeSeries
from bidsapp.methods.space.sampling import resample
from bidsapp.workflows.participant.corrections.dwi_run import DwiRun
from bidsapp.workflows.participant.corrections.ledger import Ledger


@dataclass(frozen=True, eq=False)
class Aligned:
    """`worst` is the volume with the most bad slices: its place, and a copy as it came."""

    runs: list[DwiRun]
    series: VolumeSeries
    poses: Floats
    dropped: list[Bools]
    worst: tuple[int, Image] | None

    def mean_b0(self) -> Image:
        return mean_of(self.series, self.poses, np.flatnonzero(self.series.gradients.is_b0))

    def placed(self, unwarping: Unwarping) -> list[Placed]:
        each = zip(self.series.volumes, self.poses, self.dropped, strict=True)
        return [Placed(volume, pose, unwarping, dropped) for volume, pose, dropped in each]


def align(runs: list[DwiRun], ledger: Ledger) -> Aligned:
    first, motion, eddy = runs[0], ledger.wants("motion"), ledger.wants("eddy")
    if eddy and (
        unknown := [p.name for p in runs if p.weighted_volumes and p.scan.phase_axis is None]
    ):
        ledger.skip("eddy", f"no sidecar gives the phase-encoding axis of {unknown[0]}")
        eddy = False
    starts = [np.eye(4), *(_matched(run, first, motion) for run in runs[1:])]
    series = VolumeSeries.of([run.scan for run in runs], first.brain, motion, eddy)
    poses = np.repeat(starts, [len(run.kept) for run in runs], axis=0)
    if motion or eddy:
        poses = estimate_poses(series, poses)
    dropped, worst = [np.zeros(volume.slice_count, bool) for volume in series.volumes], None
    if ledger.wants("outliers"):
        found = dropout.find(series, poses)
        if found.patches:
            dropped, index = found.slices, int(np.argmax([bad.sum() for bad in found.slices]))
            image = series.volumes[index].image
            worst = index, image.with_data(image.data.copy())
            found.patch()
            poses = estimate_poses(series, poses) if motion or eddy else poses
    done = {"motion": motion, "eddy": eddy, "outliers": ledger.wants("outliers")}
    ledger.done |= {name for name in done if done[name]}
    return Aligned(runs, series, poses, dropped, worst)


def _matched(run: DwiRun, first: DwiRun, motion: bool) -> Floats:
    """Scale a run to the brightness of the first, and give its pose there."""
    pose: Floats = np.eye(4)
    gain = None
    if means := joining.shared_means(run.scan, first.scan):
        pose = pose_of(*means, first.brain) if motion else pose
        gain = joining.gain(resample(means[0], first.scan.grid, pose), means[1])
    if gain is None:
        messages.warn(
            "gain-unknown",
            f"{run.name} shares no b-value or no brain with {first.name}, so their gain is "
            "taken as equal.",
        )
    run.scale(gain or 1.0)
    messages.inform(
        "runs-joined", f"{run.name} was scaled by {run.gain:.4f} to match {first.name}."
    )
    return pose
