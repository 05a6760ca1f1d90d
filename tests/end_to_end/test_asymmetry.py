import numpy as np
import pytest

from benchmarks.asymmetry import FLAGS
from benchmarks.symmetric_cohort import LESION, cohort, mirror_copy, symmetric_head
from bidsapp.core.scan_id import ScanId
from bidsapp.outputs.derivatives.names import ScanFiles
from tests.support import load, query, shared

T_MAP = "group/asymmetry/{}/contrast-thisVsOtherSide_param-fa_stat-t_statmap.nii.gz"


@pytest.fixture(scope="module")
def lopsided(real, voxtract, tmp_path_factory):
    """Six people, symmetric but for lower FA on the left and a displaced tract on the right."""
    like = ScanFiles(real[0], ScanId("02"))
    bids, out = cohort(like, symmetric_head(like, True, True), 6, tmp_path_factory.mktemp("sides"))
    voxtract(bids, out, *FLAGS)
    return bids, out


def peak(row):
    return np.array([row["peak_x"], row["peak_y"], row["peak_z"]])


def test_both_methods_find_the_lower_fa_and_nothing_else_goes_unmarked(lopsided):
    clusters = query(lopsided[1], "from clusters where name = 'asymmetry'")
    true = [row for row in clusters if np.linalg.norm(peak(row) * [-1, 1, 1] - LESION) < 12]
    assert {row["analysis"] for row in true} == {"asymmetry", "asymmetrytbss"}
    for row in true:
        assert (row["hemisphere"], row["direction"]) == ("R", "higher") and row["effect"] > 0
        assert "right" in row["label"] and not row["possibly_apparent"]
    assert [row for row in clusters if row not in true and not row["possibly_apparent"]] == []
    values = query(lopsided[1], f"from cluster_values where cluster_id = {true[0]['cluster_id']}")
    assert min(row["value"] for row in values) > 0
    report = (lopsided[1] / "group/asymmetry/report.html").read_text()
    assert "FA is higher on the right than on the left" in report


@pytest.mark.long
def test_mirrored_inputs_swap_the_sides_and_change_nothing_else(lopsided, voxtract, tmp_path):
    bids, out = lopsided
    voxtract(bids, mirror_copy(out, tmp_path), *FLAGS)
    for analysis in ("asymmetry", "asymmetrytbss"):
        before, after = (load(root / T_MAP.format(analysis)) for root in (out, tmp_path))
        np.testing.assert_allclose(after, before[::-1], rtol=1e-3, atol=1e-3)
    ours, theirs = (
        query(root, "from clusters where name = 'asymmetry'") for root in (out, tmp_path)
    )
    for first, second in zip(ours, theirs, strict=True):
        assert {first["hemisphere"], second["hemisphere"]} == {"L", "R"}
        assert (peak(first) * [-1, 1, 1] == peak(second)).all()
        assert (first["n_voxels"], first["p_fwe"]) == (second["n_voxels"], second["p_fwe"])


def test_a_model_reuses_the_template_and_compares_the_groups_asymmetry(lopsided, voxtract):
    bids, out = lopsided
    written = {path: path.stat().st_mtime_ns for path in out.glob("tpl-*/**/*.n*")}
    voxtract(bids, out, *FLAGS, "--model", "group", "--inference", "uncorrected", "--alpha", 0.002)
    assert written and written == {
        path: path.stat().st_mtime_ns for path in out.glob("tpl-*/**/*.n*")
    }
    row = query(out, "from clusters where name = 'group' and analysis = 'asymmetry'")[0]
    where = f"run_id = '{row['run_id']}' and cluster_id = {row['cluster_id']}"
    means = {own["level"]: own["mean"] for own in query(out, f"from cluster_groups where {where}")}
    assert row["contrast"] == "bVsA" and means["b"] > means["a"]
    assert (row["peak_x"] < 0) == (row["hemisphere"] == "L")


@pytest.mark.long
def test_the_four_registrations_are_ranked_on_real_scans(real, voxtract):
    three = ("--participant-label", "02", "04", "07")
    voxtract(shared("scans"), real[0], *FLAGS, *three, "--compare-registrations")
    rows = query(real[0], "from registration_measures")
    assert sorted(row["value"] for row in rows if row["measure"] == "rank") == [1, 2, 3, 4]
    kappa = {
        row["registration"]: row["value"]
        for row in rows
        if (row["measure"], row["threshold"]) == ("hemispheric_kappa", 0.3)
    }
    assert 0.4 < kappa.pop("b0") < min(kappa.values()) < 1
    assert len(list(real[0].glob("group/asymmetry/registrations/*stat-F_statmap.nii.gz"))) == 12
