"""Peak memory: of the participant level on a large scan, and of the engine on a large study."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import usage
from benchmarks.peers.permutations import design_of, real_skeleton
from bidsapp.core.image import Grid
from bidsapp.methods.simulate import person
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.engine import Inference, infer
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.workflows.commands.simulate import anatomy_of_atlases

SHAPE, VOXEL_MM, DIRECTIONS = (140, 140, 90), 1.7, 93  # with its b0s, 100 volumes
CROWD = 1000


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        _write(bids := Path(folder, "bids"))
        flags = ["--corrections", "denoise", "gibbs", "motion", "eddy", "outliers"]
        used = usage.voxtract(bids, Path(folder, "out"), "participant", *flags, "--fit", "robust")
    yield f"{' × '.join(map(str, SHAPE))} voxels, 100 volumes: {used}"
    yield f"200 permutations of {CROWD:,} people: {usage.of_call(_crowd)[0]}"


def _crowd() -> None:
    """A tenth of the people each lack a different part of the skeleton."""
    rng, graph = np.random.default_rng(0), neighbourhood.skeleton(real_skeleton().data)
    data = rng.standard_normal((CROWD, len(graph)), dtype=np.float32)
    for row in data[::10]:
        row[rng.integers(len(row)) :][:5000] = np.nan
    infer(data, design_of(CROWD), graph, Inference("tfce", 200))


def _write(bids: Path) -> None:
    anatomy, rng, out = anatomy_of_atlases(), np.random.default_rng(0), Writer()
    centre = anatomy.brain.grid.points(anatomy.brain.data).mean(axis=0)
    half = VOXEL_MM * (np.array(SHAPE) - 1) / 2
    grid = replace(Grid.spanning(centre - half, centre + half, VOXEL_MM), shape=SHAPE)
    gradients = person.scheme(DIRECTIONS, 1000)
    scan = person.acquire(
        anatomy, person.positions(grid, rng), gradients, noise=anatomy.white_s0() / 25, rng=rng
    )
    scan.volumes[5, :, :, 40] *= 0.4  # a bad slice, so that its repair counts too
    out.scan(bids / "sub-01/dwi/sub-01_dwi.nii.gz", scan, grid.affine, {"PhaseEncodingAxis": "j"})
    out.json(bids / "dataset_description.json", {"Name": "Large", "BIDSVersion": "1.10.0"})
