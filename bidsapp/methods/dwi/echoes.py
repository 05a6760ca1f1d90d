"""Runs of different echo times in one fit.

Each tissue fades with the echo time at its own rate, so one gain cannot match such runs. A volume
has a meaning only beside the b0s of its own echo time.
"""

from collections.abc import Sequence

import numpy as np

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.core.gradients import GradientTable

SAME_ECHO = 1.03  # times that differ by a smaller factor are one


def numbered(seconds: Sequence[float | None]) -> Ints:
    """For each echo time its rank among those that differ, or -1 where it is unknown."""
    starts: list[float] = []
    for time in sorted(filter(None, seconds)):
        if not starts or time > SAME_ECHO * starts[-1]:
            starts.append(time)
    return np.array([np.searchsorted(starts, t, "right") - 1 if t else -1 for t in seconds])


def equalised(signal: Floats, gradients: GradientTable, echo: Ints, lead: int) -> Floats:
    """Signal (n, volumes) as if all had the echo time `lead`. Each echo time needs a b0."""

    def s0(own: Bools) -> Floats:
        own = own & gradients.is_b0
        return signal[:, own].mean(axis=1) / gradients.typical_decay[own].mean()

    result, wanted = signal.copy(), s0(echo == lead)
    for other in set(echo.tolist()) - {lead}:
        found = s0(echo == other)
        factor = wanted / np.where(found > 0, found, np.nan)
        result[:, echo == other] *= factor[:, None].astype(signal.dtype)
    return result
