"""TFCE permutations on a real skeleton, against both peers."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
import tfce
from scipy import ndimage

from benchmarks import usage
from benchmarks.measure import DATA, Comparison
from benchmarks.peers import mrtrix
from benchmarks.usage import Usage
from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.image import Image, bounding_box
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.design import Design
from bidsapp.methods.stats.engine import Inference, infer
from bidsapp.methods.stats.permutations import draw_permutations
from bidsapp.methods.stats.terms import Factor, build_design
from bidsapp.system import threads

PEOPLE, VOXELS = 48, 120_000
PERMUTATIONS, PEER_BATCH = 1000, 32
_CLUSTERSTATS = "mrclusterstats files design contrast mask.nii o_"
_ON_SKELETON = " -connectivity -tfce_e 1"
_LEAST_R = 0.995  # `tfce` is given t, where we enhance z


def real_skeleton() -> Image:
    """FSL's skeleton, which was trimmed, made up to size with the highest ridges of its FA."""
    fa = read_image(DATA / "skeleton/FMRIB58_FA_1mm.nii.gz")
    given = read_mask(DATA / "skeleton/psmd_skeleton_mask.nii.gz").reordered(fa.affine).data
    peaks = sum(fa.data == ndimage.maximum_filter1d(fa.data, 3, axis) for axis in range(3))
    merit = np.where(given, np.inf, fa.data * (peaks >= 2) + fa.data * (peaks >= 1) / 2)
    mask = merit >= np.partition(merit, -VOXELS, axis=None)[-VOXELS]
    return fa.with_data(mask).part(bounding_box(mask, 2))


def cohort(mask: Bools, people: int) -> Floats:
    """FA-like values whose noise is smooth over about 2 mm."""
    rng = np.random.default_rng(0)
    fields = (rng.standard_normal(mask.shape, dtype=np.float32) for _ in range(people))
    return np.stack([0.5 + 0.3 * ndimage.gaussian_filter(field, 1)[mask] for field in fields])


def design_of(people: int) -> Design:
    rng = np.random.default_rng(1)
    variables = {"group": Factor(("a", "b"), np.arange(people) % 2), "age": rng.random(people)}
    return build_design(variables, [(), ("group",), ("age",)], ("group",), blocks=None, size=people)


def run() -> Iterator[Comparison]:
    mask, design = real_skeleton(), design_of(PEOPLE)
    data, graph = cohort(mask.data, PEOPLE), neighbourhood.skeleton(mask.data)
    inference = Inference("tfce", PERMUTATIONS)
    ours, found = usage.of_call(infer, data, design, graph, inference, repeats=2)
    [own] = found.contrasts
    stage = f"{PERMUTATIONS:,} TFCE permutations, {PEOPLE} people, {len(graph):,} voxels"

    with staged_for_mrtrix(data, design, mask) as folder:
        theirs, enhanced = one_mrtrix_permutation(folder, True), _mrtrix_map(folder, mask)
    r = np.corrcoef(enhanced, own.scores * (own.heights > 0))[0, 1]
    peer, quality = "`mrclusterstats`, one-sided, from 100", f"The maps agree at r = {r:.4f}"
    yield Comparison(stage, peer, ours, theirs * PERMUTATIONS, 20, quality, r > _LEAST_R)

    count = 4 * PEER_BATCH
    theirs, enhanced = usage.of_call(_with_numpy, data, design, graph, count, repeats=2)
    r = np.corrcoef(np.abs(enhanced), own.scores)[0, 1]
    peer, quality = f"`tfce` with NumPy, from {count}", f"The maps agree at r = {r:.4f}"
    yield Comparison(stage, peer, ours, theirs * (PERMUTATIONS / count), 2, quality, r > _LEAST_R)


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
        enhanced = tfce.tfce(t.T, adjacency=adjacency, E=1.0)
        np.abs(enhanced).max(axis=0)
        return enhanced[:, 0]

    batches = np.split(draw_permutations(design, count, 0).orders, count // PEER_BATCH)
    return threads.each(batch, batches)[0]


@contextmanager
def staged_for_mrtrix(data: Floats, design: Design, mask: Image) -> Iterator[Path]:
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
        yield folder


def one_mrtrix_permutation(folder: Path, is_skeleton: bool) -> Usage:
    """What each further permutation takes, so that its reading and writing do not count."""
    words = _CLUSTERSTATS + _ON_SKELETON * is_skeleton
    few, many = (mrtrix.run(folder, f"{words} -nshuffles {count}") for count in (20, 120))
    return (many + few * -1) * (1 / 100)


def _mrtrix_map(folder: Path, mask: Image) -> Floats:
    """Its usual steps of 0.1 are timed, but only finer ones come near the integral."""
    words = f"{_CLUSTERSTATS}{_ON_SKELETON} -notest -tfce_dh 0.005"
    mrtrix.run(folder, words, "mrconvert o_tfce.mif tfce.nii")
    return read_image(folder / "tfce.nii").reordered(mask.affine).data[mask.data]
