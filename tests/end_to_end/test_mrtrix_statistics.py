import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.engine import Inference, infer
from tests.end_to_end.tools import missing
from tests.methods.stats.test_engine import two_groups
from tests.support import load, shared, unavailable


@pytest.mark.parametrize(
    ("kind", "flags"),
    [(neighbourhood.volume, ""), (neighbourhood.skeleton, "-connectivity -tfce_e 1")],
)
def test_t_and_tfce_match_mrclusterstats_on_a_real_skeleton(tmp_path, kind, flags):
    if absent := missing("mrclusterstats"):
        unavailable(absent)
    mask = load(shared("skeleton/psmd_skeleton_mask.nii.gz"))[30:90, 70:140, 60:100] > 0
    rng = np.random.default_rng(0)
    volumes = ndimage.gaussian_filter(rng.normal(size=(20, *mask.shape)), (0, 1, 1, 1))
    volumes[10:, 20:40] += 0.1
    for name, volume in [*enumerate(volumes), ("mask", mask)]:
        nib.Nifti1Image(volume.astype(np.float32), np.eye(4)).to_filename(tmp_path / f"{name}.nii")
    design = two_groups(10, 10, age=rng.random(20))
    (tmp_path / "files").write_text("".join(f"{n}.nii\n" for n in range(20)))
    np.savetxt(tmp_path / "design", design.matrix)
    np.savetxt(tmp_path / "contrast", design.contrasts[0].weights)
    for words in (
        f"mrclusterstats files design contrast mask.nii o_ -notest -tfce_dh 0.001 {flags}",
        "mrconvert o_tfce.mif tfce.nii",
        "mrconvert o_tvalue.mif t.nii",
    ):
        subprocess.run([*words.split(), "-quiet"], cwd=tmp_path, check=True)

    data = volumes[:, mask].astype(np.float32)
    [ours] = infer(data, design, kind(mask), Inference(permutations=2)).contrasts
    strong = ours.heights > 1
    t, theirs = (load(tmp_path / name)[mask][strong] for name in ("t.nii", "tfce.nii"))
    np.testing.assert_allclose(ours.estimates.statistic[strong], t, rtol=1e-4)
    # MRtrix3 sums over its steps, and does not multiply by their width.
    np.testing.assert_allclose(ours.scores[strong], theirs * 0.001, rtol=0.01)
