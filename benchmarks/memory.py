"""The participant level's peak memory on a large scan, with every correction that applies."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.cohort import voxtract
from bidsapp.image import Grid
from bidsapp.methods.simulate import person
from bidsapp.outputs.writer import Writer
from bidsapp.workflows.simulate import anatomy_of_atlases

SHAPE, VOXEL_MM, DIRECTIONS = (140, 140, 90), 1.7, 93  # with its b0s, 100 volumes


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        bids = Path(folder, "bids")
        writing = get_context("spawn").Process(target=_write, args=[bids])  # keeps this one small
        writing.start()
        writing.join()
        flags = ["--corrections", "denoise", "gibbs", "motion", "eddy", "outliers"]
        seconds, gb = voxtract(bids, Path(folder, "out"), "participant", *flags, "--fit", "robust")
    yield f"\n{' × '.join(map(str, SHAPE))} voxels, 100 volumes: {gb:.2f} GB, {seconds:.0f} s"


def _write(bids: Path) -> None:
    anatomy, rng, out = anatomy_of_atlases(), np.random.default_rng(0), Writer()
    centre = anatomy.brain.grid.points(anatomy.brain.data).mean(axis=0)
    half = VOXEL_MM * (np.array(SHAPE) - 1) / 2
    grid = replace(Grid.spanning(centre - half, centre + half, VOXEL_MM), shape=SHAPE)
    gradients = person.scheme(DIRECTIONS, 1000)
    scan = person.acquire(
        anatomy, person.positions(grid, rng), gradients, anatomy.white_s0() / 25, rng
    )
    scan.volumes[5, :, :, 40] *= 0.4  # a bad slice, so that its repair counts too
    out.scan(bids / "sub-01/dwi/sub-01_dwi.nii.gz", scan, grid.affine, {"PhaseEncodingAxis": "j"})
    out.json(bids / "dataset_description.json", {"Name": "Large", "BIDSVersion": "1.10.0"})
