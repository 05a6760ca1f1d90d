"""From cleaned runs to one scan: estimate every spatial correction, then resample once."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Image, nearest_rotation
from bidsapp.core.scan import Scan
from bidsapp.methods.motion.resample import Unwarping, resample
from bidsapp.methods.space.sampling import nearest
from bidsapp.workflows.participant.corrections.alignment import Aligned, align
from bidsapp.workflows.participant.corrections.distortion import Distortion, measure
from bidsapp.workflows.participant.corrections.ledger import Ledger
from bidsapp.workflows.participant.corrections.phase_encoding import Directions


@dataclass(frozen=True, eq=False)
class Corrected:
    """The scan holds the volumes of `sides`, in their order."""

    scan: Scan
    sides: list[Aligned]
    distortion: Distortion | None


def correct(directions: Directions, ledger: Ledger) -> Corrected:
    first, main = directions.main[0].scan, align(directions.main, ledger)
    sides, distortion, unwarping = [main], None, Unwarping.none(first.grid)
    if directions.reverse:
        reverse = align(directions.reverse, ledger)
        forward = align(directions.forward, ledger) if directions.forward else None
        distortion = measure(main, reverse, forward, ledger)
        unwarping = distortion.main
    elif len(main.runs) == 1 and not main.worst and not ledger.done & {"motion", "eddy"}:
        return Corrected(first, sides, None)

    placed, tables = main.placed(unwarping), [main.series.rotated(main.poses)]
    if distortion and directions.joined:
        sides.append(reverse)
        placed += reverse.placed(distortion.reverse)
        table = reverse.series.rotated(reverse.poses)
        tables.append(replace(table, bvecs=table.bvecs @ nearest_rotation(distortion.pose[:3, :3])))
    gradients = GradientTable.joined(tables)
    volumes = resample(placed, gradients)
    # What the scanner left blank stays blank, for splines ring into it.
    blank = nearest(Image(np.asarray(~first.volumes.any(axis=0)), first.affine), unwarping.points)
    volumes[:, np.reshape(blank, first.grid.shape)] = 0
    return Corrected(replace(first, volumes=volumes, gradients=gradients), sides, distortion)
