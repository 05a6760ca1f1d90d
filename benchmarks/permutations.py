"""One TFCE permutation on a real skeleton against both peers, and the memory of a large study."""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import tfce
from scipy import ndimage

from benchmarks.measure import DATA, Comparison, timed
from bidsapp import threads
from bidsapp.arrays import Bools, Floats
from bidsapp.image import Image, bounding_box
from bidsapp.inputs.nifti import read_image, read_mask
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.design import Design
from bidsapp.methods.stats.engine import Inference, infer
from bidsapp.methods.stats.relabelling import relabellings
from bidsapp.methods.stats.terms import Factor, build_design

PEOPLE, CROWD, VOXELS = 48, 1000, 120_000
PERMUTATIONS, PEER_BATCH = 1000, 32


def real_skeleton() -> Image:
    """FSL's skeleton, which was trimmed, made up to size with the highest ridges of its FA."""
    fa = read_image(DATA / "skeleton/FMRIB58_FA_1mm.nii.gz")
    given = read_mask(DATA / "skeleton/psmd_skeleton_mask.nii.gz").reordered(fa.affine).data
    peaks = sum(fa.data == ndimage.maximum_filter1d(fa.data, 3, axis) for axis in range(3))
    merit = np.where(given, np.inf, fa.data * (peaks >= 2) + fa.data * (peaks >= 1) / 2)
    mask = merit >= np.partition(merit, -VOXELS, axis=None)[-VOXELS]
    return fa.holding(mask).part(bounding_box(mask, 2))


def cohort(mask: Bools, people: int) -> Floats:
    """FA-like values whose noise is smooth over about 2 mm."""
    rng = np.random.default_rng(0)
    fields = (rng.standard_normal(mask.shape, dtype=np.float32) for _ in range(people))
    return np.stack([0.5 + 0.3 * ndimage.gaussian_filter(field, 1)[mask] for field in fields])


def design_of(people: int) -> Design:
    rng = np.random.default_rng(1)
    variables = {"group": Factor(("a", "b"), np.arange(people) % 2), "age": rng.random(people)}
    return build_design(variables, [(), ("group",), ("age",)], ("group",), None, people)


def run() -> Iterator[Comparison | str]:
    mask, design = real_skeleton(), design_of(PEOPLE)
    data, graph = cohort(mask.data, PEOPLE), neighbourhood.skeleton(mask.data)
    seconds, found = timed(lambda: infer(data, design, graph, Inference("tfce", PERMUTATIONS)))
    ours_s, [ours] = seconds / PERMUTATIONS, found.contrasts
    stage = f"One permutation, {len(graph):,} voxels, {threads.count()} threads"

    seconds, t = timed(lambda: _with_numpy(data, design, graph, 4 * PEER_BATCH))
    gap = f"t within {np.abs(t - ours.estimates.statistic).max():.0e}"
    yield Comparison(stage, "tfce with NumPy", ours_s, seconds / (4 * PEER_BATCH), gap)

    theirs_s, enhanced = _with_mrtrix(data, design, mask)
    r = np.corrcoef(enhanced, ours.scores * (ours.heights > 0))[0, 1]
    yield Comparison(stage, "mrclusterstats, one-sided", ours_s, theirs_s, f"TFCE r {r:.4f}")

    child = subprocess.run([sys.executable, "-m", __name__], check=True, capture_output=True)
    yield f"\n{child.stdout.decode().strip()}"


def _with_numpy(
    data: Floats, design: Design, graph: neighbourhood.Neighbourhood, count: int
) -> Floats:
    """The peer at its best: a batched float32 model, and batches on all threads."""
    basis = design.basis(design.contrasts[0])[0].astype(np.float32)
    rest = data - basis[:, :-1] @ (basis[:, :-1].T @ data)
    rest /= np.linalg.norm(rest, axis=0)
    adjacency = graph.starts.astype(np.int32), graph.neighbours.astype(np.int32)

    def batch(orders: np.ndarray) -> Floats:
        rows = basis[orders].transpose(0, 2, 1)
        moments = (rows.reshape(-1, len(data)) @ rest).reshape(*rows.shape[:2], -1)
        t = moments[:, -1] * np.sqrt(design.df / (1 - np.einsum("kcv,kcv->kv", moments, moments)))
        np.abs(tfce.tfce(t.T, adjacency=adjacency, E=1.0)).max(axis=0)
        return t[0]

    batches = np.split(relabellings(design, count, 0).orders, count // PEER_BATCH)
    return threads.each(batch, batches)[0]


def _with_mrtrix(data: Floats, design: Design, mask: Image) -> tuple[float, Floats]:
    """Its time for each further permutation, so that its reading and writing do not count."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for index, row in enumerate(data):
            nib.Nifti1Image(Image.filled(row, mask).data, mask.affine).to_filename(
                folder / f"{index}.nii"
            )
        nib.Nifti1Image(mask.data.astype(np.uint8), mask.affine).to_filename(folder / "mask.nii")
        (folder / "files").write_text("".join(f"{index}.nii\n" for index in range(len(data))))
        np.savetxt(folder / "design", design.matrix)
        np.savetxt(folder / "contrast", design.contrasts[0].weights)

        def seconds(count: int) -> float:
            words = (
                "mrclusterstats files design contrast mask.nii o_ -connectivity -tfce_e 1 -quiet "
                f"-force -nshuffles {count} -nthreads {threads.count()}"
            )
            return timed(lambda: subprocess.run(words.split(), cwd=folder, check=True), 2)[0]

        each = (seconds(120) - seconds(20)) / 100
        subprocess.run(["mrconvert", "-quiet", "o_tfce.mif", "tfce.nii"], cwd=folder, check=True)
        return each, read_image(folder / "tfce.nii").reordered(mask.affine).data[mask.data]


def _crowd() -> str:
    """In a process of its own. A tenth of the people each lack a different part of the skeleton."""
    rng, graph = np.random.default_rng(0), neighbourhood.skeleton(real_skeleton().data)
    data = rng.standard_normal((CROWD, len(graph)), dtype=np.float32)
    for row in data[::10]:
        row[rng.integers(len(row)) :][:5000] = np.nan
    seconds, _ = timed(lambda: infer(data, design_of(CROWD), graph, Inference("tfce", 200)), 1)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"{CROWD:,} people: {peak_gb:.2f} GB at the peak; 200 permutations in {seconds:.1f} s."


if __name__ == "__main__":
    print(_crowd())
