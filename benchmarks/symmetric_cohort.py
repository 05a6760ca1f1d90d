"""Cohorts of a symmetric head, made straight as the participant level's maps to save its time."""

import shutil
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.cohort import linked
from bidsapp.core.image import Image
from bidsapp.core.tensor_maps import FA, S0, TENSOR
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.inputs.images.transforms import read_positions
from bidsapp.methods.asymmetry.mirror import mirrored
from bidsapp.methods.dwi import shape, tensor
from bidsapp.methods.simulate import anatomy, person
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.space.target import ramp
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.system import threads

LESION, DISPLACED = np.array([-40.0, -30, -6]), np.array([28.0, -16, 26])


def symmetric_head(like: ScanFiles, lesion: bool, displaced: bool) -> anatomy.Anatomy:
    """RD is raised by 45 % in the left temporal lobe, or the right corona radiata moved by 4 mm."""
    maps = (read_image(like.native(metric)) for metric in (TENSOR, S0))
    standard = read_positions(like.from_standard).data
    head = anatomy.symmetric(anatomy.Anatomy(*maps, read_mask(like.mask), standard))
    if lesion:
        head = anatomy.with_radial_change(head, anatomy.sphere(head, LESION, 10), 1.45)
    return anatomy.with_shift(head, DISPLACED, 8, 4) if displaced else head


def cohort(
    like: ScanFiles, head: anatomy.Anatomy, size: int, folder: Path, displaced: bool = False
) -> tuple[Path, Path]:
    """Only the mask, FA and S0 are the cohort's own; the other files are those of `like`.

    With `displaced`, the finished maps are bent. A head that is bent before its scan has its tissue
    squeezed at the rim of that place, which changes the measured FA there.
    """
    bids, out = linked([like], size, folder)
    grid, gradients = person.field_of_view(head, 2.5), person.scheme(18, 1000)

    def scan_one(item: tuple[int, ScanFiles]) -> None:
        rng = np.random.default_rng(item[0])
        where = person.positions(grid, rng)
        scan = person.acquire(head, where, gradients, noise=head.white_s0() / 30, rng=rng)
        brain = where.with_data(sample(head.brain, where.data) > 0.5)
        fitted = tensor.fit(scan.signal(brain.data), gradients)
        fa = shape.fractional_anisotropy(tensor.decompose(fitted.tensors)[0].clip(0))
        images = [brain, Image.filled(fa, brain), Image.filled(fitted.s0, brain)]
        if displaced:
            standard = sample(head.brain.with_data(head.standard), where.data, extend=True)
            images[1:] = [_bent(image, standard) for image in images[1:]]
        for path, image in zip(_own(item[1]), images, strict=True):
            path.unlink()
            Writer().image(path, image, None)

    threads.each(scan_one, enumerate(ScanFiles.finished_in(out)))
    return bids, out


def _bent(image: Image, standard: np.ndarray) -> Image:
    weight = ramp(np.linalg.norm(standard - DISPLACED, axis=-1), 18, 8)
    voxels = np.indices(weight.shape, float)
    voxels[0] -= 4 / image.grid.voxel_mm[0] * weight
    moved = ndimage.map_coordinates(image.data, voxels, order=5)
    return image.with_data(np.where(weight > 0, moved, image.data))


def mirror_copy(out: Path, copy: Path) -> Path:
    """The same cohort with left and right swapped, and no group results."""
    for folder in out.glob("sub-*"):
        shutil.copytree(folder, copy / folder.name, symlinks=True)
    for path in (path for scan in ScanFiles.finished_in(copy) for path in _own(scan)):
        Writer().image(path, mirrored(read_image(path)), None)
    return copy


def _own(scan: ScanFiles) -> list[Path]:
    return [scan.mask, scan.native(FA), scan.native(S0)]
