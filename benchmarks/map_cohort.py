"""Cohorts made straight as FA maps with a known warp to standard space, to save registration."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.cohort import linked
from benchmarks.symmetric_cohort import LESION
from bidsapp.core.image import Image
from bidsapp.core.tensor_maps import FA
from bidsapp.inputs.images.nifti import read_image
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer, delimited
from bidsapp.system import threads

__all__ = ["LESION", "ball", "head_of", "in_standard_space"]


def ball(image: Image, centre: np.ndarray, radius_mm: float = 10) -> np.ndarray:
    """1 within the radius, and fading to 0 over the next 3 mm."""
    return ((radius_mm + 3 - np.linalg.norm(image.grid.centres() - centre, axis=-1)) / 3).clip(0, 1)


def head_of(like: ScanFiles, lesions: Sequence[tuple[np.ndarray, float]] = ()) -> Image:
    """A scan's FA map in standard space. Each lesion divides FA by its factor."""
    fa = read_image(like.standard(FA))
    for centre, factor in lesions:
        fa = fa.with_data(fa.data / (1 + (factor - 1) * ball(fa, centre)))
    return fa


def in_standard_space(
    like: ScanFiles,
    heads: Sequence[Image],
    rows: Sequence[Mapping[str, object]],
    folder: Path,
    shifts: Mapping[int, np.ndarray] = {},
) -> tuple[Path, Path]:
    """Each head gets noise of its own, and a warp that is wrong by about 0.4 mm, plus its shift."""
    bids, out = linked([like], len(heads), folder)
    scans = ScanFiles.finished_in(out)

    def write(n: int) -> None:
        rng, head = np.random.default_rng(n), heads[n]

        def field(coarseness: int) -> np.ndarray:
            coarse = rng.standard_normal(np.array(head.data.shape) // coarseness, np.float32)
            return ndimage.zoom(coarse, np.array(head.data.shape) / coarse.shape, order=1)

        brain = head.with_data(head.data > 0)
        fa = head.data * (1 + 0.04 * field(4)) + 0.02 * rng.standard_normal(head.data.shape)
        moved = np.stack([0.3 * field(10) for _ in range(3)], axis=-1) + shifts.get(n, 0)
        for path in scans[n].mask.parent.iterdir():
            if path.name.endswith((".nii.gz", ".trx")) or "bundles" in path.name:
                path.unlink()
        Writer().image(scans[n].mask, brain, None)
        Writer().image(scans[n].native(FA), head.with_data(fa.clip(0, 1) * brain.data), None)
        scans[n].to_standard.with_suffix("").with_suffix(".json").unlink()
        Writer().displacement(scans[n].to_standard, head.with_data(head.grid.centres() + moved), {})

    threads.each(write, range(len(heads)))
    cells = ([scan.id.participant_id, *row.values()] for scan, row in zip(scans, rows, strict=True))
    (bids / "participants.tsv").write_text(delimited(["participant_id", *rows[0]], cells))
    return bids, out
