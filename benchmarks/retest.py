"""How well four scans of one head agree, with and without each correction."""

import tempfile
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.measure import DATA
from bidsapp.core.image import Image, transformed
from bidsapp.core.metric import Metric
from bidsapp.core.morphology import erode
from bidsapp.core.tensor_maps import FA, MD, S0, TENSOR
from bidsapp.inputs.bids.dataset import find_sessions, open_dataset
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.methods.dwi import tensor
from bidsapp.methods.motion.estimate import pose_of
from bidsapp.methods.space.sampling import nearest, sample
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.settings.levels import Settings
from bidsapp.workflows.engine.steps import Steps
from bidsapp.workflows.participant.models.fitting import fit_maps
from bidsapp.workflows.participant.models.tensor import SOURCE
from bidsapp.workflows.participant.preprocessing import preprocess

ALL = ("denoise", "gibbs", "motion", "eddy", "outliers")
CHOICES = {"none": ("none",), "all": ALL}
CHOICES |= {f"{name} alone": (name,) for name in ALL}
CHOICES |= {f"all but {name}": tuple(n for n in ALL if n != name) for name in ALL}
# Any smoothing makes scans agree better. This blur lowers FA about as much as Gibbs removal does.
BLURRED, BLUR_VOXELS = "a plain blur in place of gibbs", 0.42
CHOICES[BLURRED] = CHOICES["all but gibbs"]


def run() -> Iterator[str]:
    yield "\n| Corrections | FA, r | MD, r | Direction (°) | White-matter FA |\n" + "|---" * 5 + "|"
    with tempfile.TemporaryDirectory() as folder:
        plain = _process(Path(folder), ("none",))
        # The places and poses come from the uncorrected scans, and serve every row.
        b0s = [read_image(files.native(S0)) for files in plain]
        masks = [read_mask(files.mask) for files in plain]
        poses = [pose_of(b0, b0s[0], masks[0]) for b0 in b0s]
        points = masks[0].grid.points(erode(masks[0].data, 3.0, masks[0].grid.voxel_mm))
        points += np.random.default_rng(0).uniform(-1.5, 1.5, points.shape)
        shared = np.all(
            [nearest(m, transformed(p, points)) for m, p in zip(masks, poses, strict=True)], axis=0
        )
        places = [transformed(pose, points[shared]) for pose in poses]
        white = _read(plain, FA, places).mean(axis=0) > 0.3
        for label, corrections in CHOICES.items():
            scans = _process(Path(folder), corrections, label == BLURRED)
            fa, md, tensors = (_read(scans, metric, places) for metric in (FA, MD, TENSOR))
            v1 = [
                tensor.decompose(t[white])[1][:, :, 0] @ p[:3, :3]
                for t, p in zip(tensors, poses, strict=True)
            ]
            cosines = [np.abs((a * b).sum(axis=1)).clip(max=1) for a, b in combinations(v1, 2)]
            fa_r, md_r = (np.corrcoef(x)[np.triu_indices(len(x), 1)].mean() for x in (fa, md))
            degrees = np.degrees(np.median(np.arccos(cosines), axis=1)).mean()
            mean_fa = fa[:, white].mean()
            yield f"| {label} | {fa_r:.3f} | {md_r:.3f} | {degrees:.2f} | {mean_fa:.3f} |"


def _process(root: Path, corrections: tuple[str, ...], blurred: bool = False) -> list[ScanFiles]:
    settings = Settings.from_values({"corrections": corrections, "fix_gradients": True})
    dataset, scans = open_dataset(DATA / "retest", settings.selection), []
    [sessions] = find_sessions(dataset, settings.selection).values()
    for session in sorted(sessions, key=lambda s: s.id.session != "straight"):
        scans.append(ScanFiles(root, session.id))
        preprocess(Steps(root), scans[-1], session, settings.preprocessing)
        if blurred:
            _blur(scans[-1].preprocessed)
        fit_maps(Steps(root), scans[-1], SOURCE, settings.tensor)
    return scans


def _blur(path: Path) -> None:
    """Within the slices, as Gibbs removal works."""
    image = nib.load(path)
    data = gaussian_filter(image.get_fdata(dtype=np.float32), BLUR_VOXELS, axes=(0, 1))
    nib.save(nib.Nifti1Image(data, image.affine, image.header), path)


def _read(scans: list[ScanFiles], metric: Metric, places: list[np.ndarray]) -> np.ndarray:
    images: list[Image] = [read_image(files.native(metric)) for files in scans]
    return np.stack([sample(image, at, True) for image, at in zip(images, places, strict=True)])
