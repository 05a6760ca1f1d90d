"""Faults that no correction can mend: blank volumes, and a run that is a copy of another."""

from itertools import combinations

import numpy as np

from bidsapp import messages
from bidsapp.workflows.corrections.parts import Part

_BLANK = 0.05  # of the mean signal of its shell's typical volume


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
