import subprocess

import numpy as np
import pytest

from bidsapp.inputs.images.nifti import read_image
from bidsapp.methods.dwi import gibbs
from bidsapp.outputs.derivatives.writer import Writer
from tests.end_to_end.tools import missing
from tests.planting import read_with_brain
from tests.support import shared, unavailable


@pytest.mark.parametrize(("label", "axes", "rows"), [("07", "0,1", 71), ("03", "1,2", 82)])
def test_gibbs_removal_gives_the_image_of_mrdegibbs(tmp_path, label, axes, rows):
    """An axial scan with an odd number of rows, and a sagittal one."""
    if absent := missing("mrdegibbs"):
        unavailable(absent)
    scan, _ = read_with_brain(min(shared(f"scans/sub-{label}/dwi").glob("*_dwi.nii.gz")))
    raw = scan.image.with_data(scan.image.data[:, :rows, :, :3])
    Writer().image(tmp_path / "raw.nii.gz", raw, None)
    words = f"mrdegibbs raw.nii.gz theirs.nii -axes {axes} -quiet"
    subprocess.run(words.split(), cwd=tmp_path, check=True)
    theirs = read_image(tmp_path / "theirs.nii").reordered().data.clip(0) * (raw.data != 0)
    ours = raw.data.copy()
    gibbs.unring(np.moveaxis(ours, -1, 0), scan.slice_axis)
    assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(raw.data - theirs)
