import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from bidsapp.outputs.derivatives.names import sidecar_of
from tests.support import fit_only, load, query, read_tsv, shared


@pytest.mark.parametrize("who", ["sub-05", "sub-06"])
def test_opposite_directions_come_to_agree_by_a_smooth_field(tmp_path, who):
    bids = tmp_path / "bids"
    shutil.copytree(shared(f"scans/{who}"), bids / who)
    shutil.copy(shared("scans/dataset_description.json"), bids)
    files, _ = fit_only(bids, tmp_path / "out", corrections="distortion", fix_gradients=True)
    rows, brain, after = read_tsv(files.confounds), load(files.mask) > 0, load(files.preprocessed)
    raw = {row["source"]: load(bids / who / "dwi" / row["source"]) for row in rows}
    before = np.stack([raw[row["source"]][..., int(row["source_volume"])] for row in rows], -1)
    is_ap = np.array(["dir-AP" in row["source"] for row in rows])
    is_b0 = np.array([float(row["bval"]) < 100 for row in rows])

    def difference(data, chosen):
        ap, pa = (data[brain][:, chosen & side].mean(axis=1) for side in (is_ap, ~is_ap))
        return np.mean((ap - pa) ** 2)

    assert difference(after, is_b0) <= 0.1 * difference(before, is_b0)
    assert difference(after, ~is_b0) <= 0.25 * difference(before, ~is_b0)

    field = nib.load(files.field)
    direction = json.loads(sidecar_of(files.field).read_text())["WorldDirection"]
    axis = np.abs(np.linalg.solve(field.affine[:3, :3], direction)).argmax()
    slopes = np.diff(field.get_fdata(), axis=axis) / field.header.get_zooms()[axis]
    assert np.abs(slopes).max() < 1  # neither direction folds
    shift = field.get_fdata()
    for across in range(3):
        assert np.corrcoef(shift[brain], np.roll(shift, 1, across)[brain])[0, 1] > 0.9


def test_the_wrong_table_is_flagged_and_no_one_is_dropped(real):
    flagged = query(real[0], "from qc where name = 'gradient_check' and flagged and is_latest")
    assert {row["participant_id"] for row in flagged} == {"sub-06"}
    assert len(query(real[0], "from participants where analysed and name = 'group'")) == 7
    for name in ("mean_fd", "max_fd", "num_bad_slices", "neighbor_corr", "snr"):
        rows = query(real[0], f"from qc where name = '{name}' and is_latest")
        assert len({row["participant_id"] for row in rows}) == 7
