"""Mirror images, and results found in the left hemisphere spread over both."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.core.arrays import Array, Floats, Ints
from bidsapp.core.image import Image
from bidsapp.methods.space.sampling import resample
from bidsapp.methods.stats.engine import ContrastResult

FLIP = np.array([-1, 1, 1], np.float32)  # times a point, it gives the point's mirror image


def mirrored(image: Image) -> Image:
    """Left and right swapped. Mirroring is exact, so twice gives back the same voxels."""
    return Image(image.data, np.diag([*FLIP, 1.0]) @ image.affine).reordered()


def symmetrised(image: Image) -> Image:
    """The mean of a positive image and its mirror image; 0 where either is."""
    own, other = image.data, resample(mirrored(image), image.grid).zero_filled().data
    return image.with_data((own + other) / 2 * (own * other > 0))


def both_sides(half: Image) -> Image:
    """For an image whose first axis runs to the left, from on or before the midline."""
    left = half.part(np.s_[round(half.grid.to_voxels(np.zeros(3))[0]) :, :, :])
    affine = left.affine.copy()
    affine[:3, 3] -= (len(left.data) - 1) * affine[:3, 0]
    return Image(np.concatenate([left.data[:0:-1], left.data]), affine)


@dataclass(frozen=True, eq=False)
class Unfolding:
    """From left minus right at a half mask's voxels, to this side minus the other at `mask`'s."""

    mask: Image
    source: Ints
    signs: Floats

    @classmethod
    def of(cls, half: Image) -> "Unfolding":
        """`half` must have no voxel on or right of the midline."""
        numbers = both_sides(Image.filled(np.arange(1, half.data.sum() + 1), half))
        mask = numbers.with_data(numbers.data > 0)
        signs = -np.sign(mask.grid.points(mask.data)[:, 0]).astype(np.float32)
        return cls(mask, numbers.data[mask.data] - 1, signs)

    def values(self, differences: Array) -> Floats:
        return differences[..., self.source] * self.signs

    def result(self, half: ContrastResult) -> ContrastResult:
        """Each finding stays significant on one side: where it is positive, or for F the left."""
        is_f = half.contrast.is_f

        def spread(name: str, values: Array) -> Array:
            signed = name in ("effect", "statistic", "heights", "partial_r") and not is_f
            return self.values(values) if signed else values[self.source]

        given = vars(half.estimates).items()
        estimates = {name: spread(name, x) for name, x in given if x is not None}
        arrays = {
            name: spread(name, x) for name, x in vars(half).items() if isinstance(x, np.ndarray)
        }
        arrays["significant"] &= (self.signs if is_f else arrays["heights"]) > 0
        return ContrastResult(half.contrast, replace(half.estimates, **estimates), **arrays)
