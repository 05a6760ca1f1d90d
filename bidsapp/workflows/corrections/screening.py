"""Faults that no correction can mend: blank volumes, and runs that do not belong together."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from bidsapp import messages
from bidsapp.workflows.corrections.parts import Part

_BLANK = 0.05  # of the mean signal of its shell's typical volume
_SAME_ECHO = 1.03


def screen(parts: list[Part]) -> None:
    for part in parts:
        _drop_blank(part)
    for first, second in combinations(parts, 2):
        if np.array_equal(first.scan.volumes, second.scan.volumes):
            messages.warn(
                "run-repeated",
                f"{second.name} holds the same images as {first.name}, so they count twice. "
                "Remove one, or pick the other with --bids-filter-file.",
            )


def warn_of_echo_times(sidecars: Mapping[str, Mapping[str, Any]]) -> None:
    """One gain cannot match two echo times, for each tissue fades at its own rate."""
    times = {name: own["EchoTime"] for name, own in sidecars.items() if own.get("EchoTime")}
    if times and max(times.values()) > _SAME_ECHO * min(times.values()):
        told = ", ".join(f"{name} {1000 * seconds:.0f} ms" for name, seconds in times.items())
        messages.warn(
            "echo-times-differ",
            f"Runs with different echo times are joined, which biases the tensor: {told}. "
            "Pick one protocol with --bids-filter-file.",
        )


def _drop_blank(part: Part) -> None:
    """Left in, such a volume would pass for head motion, and hide the noise from MP-PCA."""
    means, shells = part.scan.volumes.mean(axis=(1, 2, 3)), part.scan.gradients.shells
    blank = means <= _BLANK * np.array([np.median(means[shells == own]) for own in shells])
    if blank.any() and not blank.all():
        messages.warn(
            "blank-volume",
            f"Left out of {part.name}, as blank: volume {', '.join(map(str, part.kept[blank]))} "
            "(counted from 0). Was the scan converted whole?",
        )
        part.keep(~blank)
