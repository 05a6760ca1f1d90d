"""The memory and the time on one core that jobs take. docs/clusters.md has the measurements."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from bidsapp import messages
from bidsapp.errors import VoxtractError
from bidsapp.inputs.bids.dataset import Session
from bidsapp.inputs.images.nifti import open_nifti

REGISTRATION_MB = 900
_SCAN_MB, _COPIES_OF_SCAN = 900, 3
_SCAN_S, _S_PER_MILLION_VALUES = 60.0, 1.75
_REGISTRATION_S = 10.0
_TARGET_S_PER_SCAN = 0.5
_GROUP_S, _GROUP_S_PER_SCAN, _S_PER_MAP = 60.0, 1.0, 0.3
_PERMUTATION_S, _PERMUTATION_S_PER_SCAN = 0.015, 2e-5
_GROUP_MB, _MB_PER_THREAD, _MB_PER_SCAN = 1200, 200, 1.5
_COPIES_IF_NOT_PLAIN = 3


@dataclass(frozen=True)
class Cost:
    seconds: float
    mb: float


@dataclass(frozen=True)
class Workload:
    """What one analysis adds to a group job."""

    permuted_maps: int = 0  # whole-brain matrices for each metric
    seconds_per_scan: float = 0
    mb_per_thread: float = _MB_PER_THREAD
    held_maps: int = 0  # matrices that it holds for each metric, all at once


def of_participant(sessions: Sequence[Session], fitting_s: float) -> Cost:
    """Their sessions run one after another. `fitting_s` is for a million values."""
    sizes = list(map(_values_in, sessions))
    seconds = sum(_SCAN_S + (_S_PER_MILLION_VALUES + fitting_s) * size / 1e6 for size in sizes)
    return Cost(seconds, _SCAN_MB + _COPIES_OF_SCAN * 4 * max(sizes) / 2**20)


def of_target(scans: int) -> Cost:
    return Cost(_GROUP_S + _TARGET_S_PER_SCAN * scans, _GROUP_MB + 0.1 * scans)


def of_registrations(scans: int) -> Cost:
    return Cost(_REGISTRATION_S * scans, REGISTRATION_MB)


def of_group(
    workloads: Sequence[Workload],
    *,
    scans: int,
    metrics: int,
    permutations: int,
    threads: int,
    statistic: str,
) -> Cost:
    """Once everyone is registered to the template. `permutations` are those of all contrasts."""
    maps = metrics * max(1, sum(own.permuted_maps for own in workloads))
    seconds = _GROUP_S + scans * (_GROUP_S_PER_SCAN + _S_PER_MAP * maps)
    seconds += maps * permutations * (_PERMUTATION_S + _PERMUTATION_S_PER_SCAN * scans)
    seconds += scans * sum(own.seconds_per_scan for own in workloads)
    copies = 1 if statistic == "t" else _COPIES_IF_NOT_PLAIN
    copies += metrics * max(own.held_maps for own in workloads)
    each = max(own.mb_per_thread for own in workloads)
    return Cost(seconds, _GROUP_MB + each * threads + _MB_PER_SCAN * copies * scans)


def _values_in(session: Session) -> int:
    values = 0
    for run in session.runs:
        # A bad file is reported by its own job.
        with suppress(VoxtractError, OSError), messages.muted():
            file = open_nifti(run.image)
            values += file.volumes * math.prod(file.grid.shape)
    return values
