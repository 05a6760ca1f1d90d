"""Signal drift: the scanner's gain changes as it warms up (Vos et al., 2017)."""

import numpy as np

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.core.scan import Scan

LEAST_SPAN = 2 / 3  # of the run, between its first b0 and its last
_PARTS = 5  # a curve is fitted where the b0s lie in all but one of so many parts of the run


def spans_run(gradients: GradientTable) -> bool:
    places = np.flatnonzero(gradients.is_b0)
    return len(places) > 1 and int(np.ptp(places)) >= LEAST_SPAN * (len(gradients) - 1)


def gains(scan: Scan, brain: Bools) -> Floats:
    """Each volume's gain over the first's: a line or a parabola through the b0s' brightness."""
    places = np.flatnonzero(scan.gradients.is_b0)
    signal = np.stack([scan.volumes[n][brain] for n in places])
    typical = np.median(signal, axis=0)
    # The median of the voxels' ratios is not moved by motion, nor by a few dark slices.
    levels = np.median(signal[:, typical > 0] / typical[typical > 0], axis=1)
    levels = levels / scan.gradients.typical_decay[places]
    is_spread = len(np.unique(_PARTS * places // len(scan.volumes))) >= _PARTS - 1
    curve = np.polynomial.Polynomial.fit(places, levels, 2 if is_spread else 1)
    fitted = curve(np.arange(len(scan.volumes)))
    return fitted / fitted[0]
