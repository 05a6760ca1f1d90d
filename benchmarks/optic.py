"""The optic radiations: time beside the rest of a run, place in three atlases, and power."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import bidsapp
from benchmarks.measure import DATA, faster
from benchmarks.usage import voxtract
from bidsapp.core.image import Image
from bidsapp.inputs.atlases import label_images
from bidsapp.inputs.images.nifti import read_image
from bidsapp.methods.space.sampling import nearest
from bidsapp.workflows.common import standard_space

CATANI = Path("/usr/share/mricron/templates/natbrainlab.nii.gz")
_CATANI_STEM = (11, 12, 14)  # a voxel has one label, and these three tracts run together
_JHU_PARTS = ("retrolenticular", "posterior thalamic", "sagittal stratum")
_SIX = ("--participant-label", "01", "02", "03", "04", "05", "06")
_STRETCH = (-36, -52, 2)
_FOUND = """
    select analysis, metric, direction, hemisphere, n_voxels, peak_x, peak_y, peak_z, p_fwe
    from clusters order by analysis, metric
"""


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        yield from _real(Path(name) / "real")
        for size in (30, 0):
            yield from _planted(Path(name) / f"bids{size}", Path(name) / f"out{size}", size)


def atlas_shares(out: Path) -> dict[str, list[float]]:
    """For each atlas, the share of each mask in standard space that lies in it."""
    points, fine = standard_space.GRID.centres(), standard_space.FINE_GRID.affine
    juelich = Image(standard_space.probability("Optic_radiation"), fine)
    atlases = {"Juelich": nearest(juelich, points) >= 0.25}
    if CATANI.is_file():
        atlases["Catani"] = np.isin(nearest(read_image(CATANI), points) % 100, _CATANI_STEM)
    if path := label_images.installed_jhu():
        jhu = label_images.read_atlas(path)
        keys = [key for key, name in jhu.names.items() if any(p in name for p in _JHU_PARTS)]
        atlases["JHU"] = np.isin(nearest(jhu.labels, points), keys)
    for name in list(atlases)[1:]:
        atlases[f"{name}, within 2 mm"] = ndimage.binary_dilation(atlases[name])
    paths = sorted(out.glob("sub-*/dwi/*_space-*_tract-opticsegment_mask.nii.gz"))
    masks = [nib.load(path).get_fdata() > 0 for path in paths]
    return {name: [inside[mask].mean() for mask in masks] for name, inside in atlases.items()}


def _real(out: Path) -> Iterator[str]:
    """The second run repeats nothing, so it is the segmentation, its editor and the start-up."""
    level = DATA / "scans", out, "participant", *_SIX
    rest, ours = (
        voxtract(*level, "--analyses", analysis, "--nprocs", 1).cpu_seconds / 6
        for analysis in ("vba", "optic")
    )
    yield faster("Optic radiations", ours, "the rest of the run, with no tracking", rest)
    for name, shares in atlas_shares(out).items():
        yield f"{name}: {min(shares):.0%} to {max(shares):.0%}"
    voxtract(DATA / "scans", out, "group", *_SIX, "--analyses", "optic")
    means = "select analysis, name, avg(value), min(value) from scan_measures group by all"
    with bidsapp.open_database(out) as database:
        for analysis, name, mean, least in sorted(database.sql(means).fetchall()):
            yield f"{analysis} {name}: mean {mean:.2f}, least {least:.2f}"


def _planted(bids: Path, out: Path, size: float) -> Iterator[str]:
    head = DATA / "scans/sub-02/dwi/sub-02_dwi.nii.gz"
    effect = ["--effect-at", *_STRETCH, "--effect-radius", 9, "--effect-size", size]
    voxtract("simulate", bids, "--from", head, "--controls", 10, "--patients", 13, *effect)
    voxtract(bids, out, "participant", "--analyses", "optic", "--corrections", "none")
    voxtract(bids, out, "group", "--analyses", "optic")
    with bidsapp.open_database(out) as database:
        rows = database.sql(_FOUND).fetchall()
    yield f"RD raised by {size} % at {_STRETCH}: {len(rows)} clusters"
    yield from map(str, rows)
