"""Match the runs of one session in brightness."""

import numpy as np

from bidsapp.core.image import Image
from bidsapp.core.scan import Scan


def shared_means(scan: Scan, reference: Scan) -> tuple[Image, Image] | None:
    """The mean of each in their lowest shared shell. None if they share none."""
    for shell in np.unique(reference.gradients.shells):
        own = np.abs(scan.gradients.shells - shell) <= 0.02 * shell
        if own.any():
            theirs, mean = reference.gradients.shells == shell, scan.mean(own)
            # Within a shell, and among b0s, the b-values may still differ.
            decays = reference.gradients.typical_decay[theirs], scan.gradients.typical_decay[own]
            factor = np.float32(decays[0].mean() / decays[1].mean())
            return mean.with_data(mean.data * factor), reference.mean(theirs)
    return None


def gain(image: Image, reference: Image) -> float | None:
    """What makes an image as bright as another on its grid. None if they share no head."""
    ours, theirs = image.zero_filled().data, reference.data
    head = (ours > ours.mean()) & (theirs > theirs.mean())
    return float(np.median(theirs[head] / ours[head])) if head.any() else None
