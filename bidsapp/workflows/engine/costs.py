"""The memory and the time on one core that jobs take. docs/clusters.md has the measurements."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from bidsapp import messages
from bidsapp.errors import VoxtractError
from bidsapp.inputs.bids.dataset import Session
from bidsapp.inputs.images.nifti import open_nifti
from bidsapp.settings.levels import Settings

REGISTRATION_MB = 900
_SCAN_MB, _COPIES_OF_SCAN = 900, 3
_SCAN_S, _S_PER_MILLION_VALUES = 60.0, 2.0
_REGISTRATION_S = 10.0
_TARGET_S_PER_SCAN = 0.5
_GROUP_S, _GROUP_S_PER_SCAN, _S_PER_MAP = 60.0, 1.0, 0.3
_PERMUTATION_S, _PERMUTATION_S_PER_SCAN = 0.015, 2e-5
_GROUP_MB, _MB_PER_THREAD, _MB_PER_SCAN = 1200, 200, 1.5
_COPIES_IF_NOT_PLAIN = 3
_S_PER_SCAN = {"optic": 3.0, "asymmetry": 25.0, "individual": 4.0}  # what they do within the job


@dataclass(frozen=True)
class Cost:
    seconds: float
    mb: float


def of_participant(sessions: Sequence[Session]) -> Cost:
    """Their sessions run one after another."""
    sizes = list(map(_values_in, sessions))
    seconds = sum(_SCAN_S + _S_PER_MILLION_VALUES * size / 1e6 for size in sizes)
    return Cost(seconds, _SCAN_MB + _COPIES_OF_SCAN * 4 * max(sizes) / 2**20)


def of_target(scans: int) -> Cost:
    return Cost(_GROUP_S + _TARGET_S_PER_SCAN * scans, _GROUP_MB + 0.1 * scans)


def of_registrations(scans: int) -> Cost:
    return Cost(_REGISTRATION_S * scans, REGISTRATION_MB)


def of_group(scans: int, contrasts: int, threads: int, settings: Settings) -> Cost:
    """Once everyone is registered to the template."""
    analyses = set(settings.scope.analyses)
    maps = len(set(settings.scope.metrics)) * max(1, len(analyses - {"bundles", "regions"}))
    permutation = _PERMUTATION_S + _PERMUTATION_S_PER_SCAN * scans
    seconds = _GROUP_S + scans * (_GROUP_S_PER_SCAN + _S_PER_MAP * maps)
    seconds += maps * contrasts * settings.statistics.permutations * permutation
    seconds += scans * sum(_S_PER_SCAN.get(name, 0) for name in analyses)
    seconds += scans * settings.asymmetry.compare_registrations * 3 * _S_PER_SCAN["asymmetry"]
    copies = 1 if settings.model.statistic == "t" else _COPIES_IF_NOT_PLAIN
    each = REGISTRATION_MB if "asymmetry" in analyses else _MB_PER_THREAD
    copies += 2 * len(set(settings.scope.metrics)) * ("individual" in analyses)
    return Cost(seconds, _GROUP_MB + each * threads + _MB_PER_SCAN * copies * scans)


def _values_in(session: Session) -> int:
    values = 0
    for run in session.runs:
        # A bad file is reported by its own job.
        with suppress(VoxtractError, OSError), messages.muted():
            file = open_nifti(run.image)
            values += file.volumes * math.prod(file.grid.shape)
    return values
