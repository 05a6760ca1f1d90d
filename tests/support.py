"""Small inputs with known answers, and ways to run the product on them."""

import csv
import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import bidsapp

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
FIBRE = np.array([0.48, 0.6, 0.64])  # every flip or swap of axes changes this direction
EVALS = np.array([1.6e-3, 0.4e-3, 0.4e-3])
LAS = np.array([[-4.0, 0, 0, 60], [0, 4, 0, -70], [0, 0, 4, -50], [0, 0, 0, 1]])


def unavailable(what):
    """CI has everything, so there a lack is a failure."""
    (pytest.fail if os.environ.get("VOXTRACT_REQUIRE_ALL") else pytest.skip)(f"needs {what}")


def shared(name):
    if not (SHARED / name).exists():
        unavailable(f"the real test data, ../shared/data/{name}")
    return SHARED / name


def load(path):
    return nib.load(path).get_fdata()


def read_tsv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def query(root, sql):
    with bidsapp.open_database(root) as database:
        answer = database.execute(sql)
        names = [column[0] for column in answer.description]
        return [dict(zip(names, row, strict=True)) for row in answer.fetchall()]


def directions(count, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def degrees_between(first, second):
    """Between axes (..., 3), whatever their sign."""
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos(np.clip(np.abs((first * second).sum(axis=-1)) / lengths, 0, 1)))


@dataclass
class Ball:
    """A noise-free head: fibres along FIBRE on the left (x < 0), and isotropic on the right."""

    data: np.ndarray
    affine: np.ndarray
    bvals: np.ndarray
    world_bvecs: np.ndarray

    @classmethod
    def make(cls, bvals=(0,) + (1000,) * 12, affine=LAS, shape=(31, 36, 26)):
        bvals = np.array(bvals, float)
        bvecs = directions(len(bvals)) * (bvals > 0)[:, None]
        points = nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
        fibres = EVALS[1] + (EVALS[0] - EVALS[1]) * (bvecs @ FIBRE) ** 2
        adc = np.where(points[..., :1] < 0, fibres, EVALS.mean())
        s0 = np.where(np.linalg.norm(points, axis=-1, keepdims=True) < 42, 1000.0, 5.0)
        return cls(s0 * np.exp(-bvals * adc), affine, bvals, bvecs)

    def stored(self, codes):
        change = nib.orientations.ornt_transform(
            nib.io_orientation(self.affine), nib.orientations.axcodes2ornt(codes)
        )
        image = nib.Nifti1Image(self.data, self.affine).as_reoriented(change)
        return Ball(image.get_fdata(), image.affine, self.bvals, self.world_bvecs)

    @property
    def bvecs(self):
        """Rows (3, n) by the BIDS rule, worked out apart from the product's code."""
        linear = self.affine[:3, :3]
        rows = np.linalg.solve(linear / np.linalg.norm(linear, axis=0), self.world_bvecs.T)
        if np.linalg.det(linear) > 0:
            rows[0] *= -1
        return rows

    def write(self, bids, stem="sub-01", **sidecar):
        folders = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
        path = bids.joinpath(*folders, "dwi", f"{stem}_dwi.nii.gz")
        path.parent.mkdir(parents=True, exist_ok=True)
        (bids / "dataset_description.json").write_text('{"Name": "Balls", "BIDSVersion": "1.10.0"}')
        nib.save(nib.Nifti1Image(self.data.astype(np.float32), self.affine), path)
        np.savetxt(path.with_name(f"{stem}_dwi.bval"), self.bvals[None], fmt="%g")
        np.savetxt(path.with_name(f"{stem}_dwi.bvec"), self.bvecs, fmt="%.8f")
        if sidecar:
            path.with_name(f"{stem}_dwi.json").write_text(json.dumps(sidecar))
        return path


def fit_only(bids, root, **given):
    """The participant level up to the tensor, for heads that need not look like a brain.

    Nothing is corrected unless `corrections` says so, as exact values are then known.
    """
    from bidsapp.inputs.bids.dataset import open_dataset
    from bidsapp.outputs.derivatives.names import ScanFiles
    from bidsapp.settings.levels import Settings
    from bidsapp.workflows.engine.job import Request
    from bidsapp.workflows.engine.steps import Steps
    from bidsapp.workflows.participant.models import fitting, tensor
    from bidsapp.workflows.participant.precomputed_maps import take_maps
    from bidsapp.workflows.participant.preprocessing import preprocess
    from bidsapp.workflows.participant.qsiprep import take_preprocessed
    from bidsapp.workflows.participant.sessions import valid_sessions

    settings, steps = Settings.from_values({"corrections": "none"} | given), Steps(root)
    request = Request(open_dataset(bids, settings.selection), root, settings, "")
    [[session]] = valid_sessions(request).values()
    files = ScanFiles(root, session.id)
    if session.maps:
        return files, take_maps(steps, files, session)
    prepare = take_preprocessed if session.is_preprocessed else preprocess
    values = prepare(steps, files, session, settings.preprocessing)
    return files, values | fitting.fit_maps(steps, files, tensor.SOURCE, settings.tensor)


def pass_for_written(root):
    """Make the stamps vouch for a scan's files as a test has changed them."""
    for path in root.glob("steps/sub-*/*.json"):
        stamp = json.loads(path.read_text())
        for name in stamp["outputs"]:
            stamp["outputs"][name] = hashlib.sha256((root / name).read_bytes()).hexdigest()
        path.write_text(json.dumps(stamp))


def told(logged, code):
    return " ".join(message.text for message in logged if message.code == code)


def value_at(path, point):
    image = nib.load(path)
    voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), point)).astype(int)
    return image.get_fdata()[tuple(voxel)]
