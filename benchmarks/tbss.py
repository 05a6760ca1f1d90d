"""Projection against reading its image, and TBSS at 75 and 750 participants."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks import cohort
from benchmarks.measure import DATA, faster, timed
from benchmarks.usage import voxtract
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.methods.tbss import projection
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.workflows.spaces import skeleton, targets
from bidsapp.workflows.spaces.skeleton_masks import skeletons_of

SIZES = (75, 750)


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _projection(folder)
        scans = cohort.processed(folder / "real")
        for size in SIZES:
            bids, out = cohort.linked(scans, size, folder / str(size))
            flags = ["--analyses", "tbss", "--template", "standard", "--permutations", 1000]
            used = voxtract(bids, out, "group", *flags)
            voxels = read_mask(out / "group/group/tbss/desc-skeleton_mask.nii.gz").data.sum()
            yield (
                f"TBSS of {size} people: {used}; the matrix takes {size * voxels * 4 / 1e9:.2f} GB"
            )


def _projection(folder: Path) -> Iterator[str]:
    fa = targets.read_fa(DATA / "skeleton/FMRIB58_FA_1mm.nii.gz")
    mask = skeletons_of(fa)(0.2)
    search, _ = skeleton.search_around(mask, projection.distance_map(mask), fa)
    noisy = fa.data * np.random.default_rng(0).normal(1, 0.1, fa.data.shape).astype(np.float32)
    Writer().image(path := folder / "fa.nii.gz", fa.with_data(noisy), None)
    ours_s, _ = timed(lambda: search.project(noisy.ravel()[search.voxels]))
    for peer, read in (
        ("reading the image, with nibabel", lambda: nib.load(path).get_fdata(dtype=np.float32)),
        ("reading the image, with our reader", lambda: read_image(path)),
    ):
        yield faster(f"Projection onto {mask.sum():,} voxels", ours_s, peer, timed(read)[0])
