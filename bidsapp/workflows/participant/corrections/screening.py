"""Faults that no correction can fix: blank volumes, and runs that do not belong together."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from bidsapp import messages
from bidsapp.methods.dwi.echoes import SAME_ECHO
from bidsapp.workflows.participant.corrections.dwi_run import DwiRun

_BLANK = 0.05  # of the mean signal of its band's typical volume


def screen(runs: list[DwiRun]) -> None:
    for run in runs:
        _drop_blank(run)
    for first, second in combinations(runs, 2):
        if np.array_equal(first.scan.volumes, second.scan.volumes):
            messages.warn(
                "run-repeated",
                f"{second.name} holds the same images as {first.name}, so they count twice. "
                "Remove one, or pick the other with --bids-filter-file.",
            )


def warn_of_echo_times(sidecars: Mapping[str, Mapping[str, Any]]) -> None:
    times = {name: own["EchoTime"] for name, own in sidecars.items() if own.get("EchoTime")}
    if times and max(times.values()) > SAME_ECHO * min(times.values()):
        told = ", ".join(f"{name} {1000 * seconds:.0f} ms" for name, seconds in times.items())
        messages.warn(
            "echo-times-differ",
            f"The runs have different echo times: {told}. Each is fitted against the b0 images of "
            "its own. To use one protocol alone, pick it with --bids-filter-file.",
        )


def _drop_blank(run: DwiRun) -> None:
    """Left in, such a volume would pass for head motion, and hide the noise from MP-PCA."""
    means, blank = run.scan.volumes.mean(axis=(1, 2, 3)), np.zeros(len(run.kept), bool)
    for band in run.scan.gradients.bands:
        blank[band] = means[band] <= _BLANK * np.median(means[band])
    if blank.any() and not blank.all():
        messages.warn(
            "blank-volume",
            f"Left out of {run.name}, as blank: volume {', '.join(map(str, run.kept[blank]))} "
            "(counted from 0). Was the scan converted whole?",
        )
        run.keep(~blank)
