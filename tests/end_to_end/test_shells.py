"""Raw scans of several shells, simulated on a real head, through the default corrections."""

import nibabel as nib
import numpy as np
import pytest

from benchmarks import shells
from bidsapp.cli.main import main
from tests.support import query, shared

HEAD = "scans/sub-02/dwi/sub-02_dwi.nii.gz"


@pytest.mark.parametrize(
    ("flag", "planted", "metrics", "within"),
    [("--kurtosis", 0.5, ["mk", "ak", "rk"], 0.05), ("--free-water", 0.3, ["fw"], 0.04)],
)
def test_what_is_planted_comes_back(tmp_path, flag, planted, metrics, within):
    bids, out = str(tmp_path / "bids"), tmp_path / "out"
    size = ["--controls", "1", "--patients", "0", "--bval", "700", "1500", "--voxel-mm", "3"]
    assert main(["simulate", bids, "--from", str(shared(HEAD)), *size, flag, str(planted)]) == 0
    assert main([bids, str(out), "participant", "--analyses", "vba", "--metrics", *metrics]) == 0

    def native(name):
        return nib.load(
            next(out.glob(f"sub-01/dwi/sub-01_model-*-{name}_dwimap.nii.gz"))
        ).get_fdata()

    white = (native("fa") > 0.25) & (native("md") < 1.3e-3)
    assert np.isnan(native(metrics[-1] if len(metrics) > 1 else "fat")).any()
    for name in metrics:
        assert np.isfinite(native(name)[white]).mean() > 0.99
        assert np.nanmean(native(name)[white]) == pytest.approx(planted, abs=within)
    assert query(
        out,
        "from qc where name in ('kurtosis_implausible_percent', 'freewater_implausible_percent')",
    )


@pytest.mark.long
def test_each_correction_serves_each_shell_up_to_b_3000():
    found = shells.corrections_by_shell()
    assert list(found) == [1000, 2000, 3000]
    for noise_left, motion_mm, dropout_found, false_alarms in found.values():
        assert noise_left < 0.75 and motion_mm < 0.5
        assert dropout_found >= 0.9 and false_alarms < 0.01


@pytest.mark.long
def test_planted_fluid_shows_in_fw_and_md_and_not_in_the_tissues_fa(tmp_path):
    bids, out = str(tmp_path / "bids"), tmp_path / "out"
    size = "--controls 8 --patients 8 --bval 700 1500 --directions 18 --voxel-mm 3"
    effect = "--free-water 0.05 --effect-size 0 --effect-fluid 0.25"
    assert main(["simulate", bids, *size.split(), *effect.split()]) == 0
    metrics = ["--metrics", "fa", "md", "fw", "fat", "mdt"]
    assert main([bids, str(out), "participant", *metrics]) == 0
    assert main([bids, str(out), "group", *metrics, "--permutations", "500"]) == 0
    clusters = query(out, "from clusters where analysis = 'vba' order by p, n_voxels desc")
    near = [
        c
        for c in clusters
        if np.linalg.norm(np.subtract([c[f"cog_{x}"] for x in "xyz"], (-40, -30, -6))) < 10
    ]
    assert {(c["metric"], c["direction"]) for c in near} == {
        ("fw", "higher"),
        ("md", "higher"),
        ("fa", "lower"),
    }
    cards = {
        r["cluster_id"]: r["verdict"]
        for r in query(out, "from cluster_checks where check_name = 'free_water'")
    }
    assert {cards[c["cluster_id"]] for c in near if c["metric"] != "fw"} == {"doubt"}
