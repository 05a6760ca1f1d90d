import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

from bidsapp.workflows.spaces import targets
from bidsapp.workflows.spaces.skeleton import Skeleton
from bidsapp.workflows.spaces.skeleton_masks import skeletons_of
from tests.inputs.atlases.test_label_images import write_atlas
from tests.support import load, query, read_tsv, shared
from tests.workflows.commands.test_group_level import TRUTH

FEW = ("--exclude", "01", "02", "07", "08")  # each one costs a registration
QUICK = ("--permutations", "100", "--metrics", "fa", "--analyses")
CONTRAST = "contrast-patientVsControl_param-fa"


def top_cluster(out):
    where = "analysis = 'tbss' and metric = 'fa' and is_latest"
    return query(out, f"from clusters where {where} order by cluster_id limit 1")[0]


def peak_of(cluster):
    return np.array([cluster["peak_x"], cluster["peak_y"], cluster["peak_z"]])


def lowest_effect_at(out):
    image = nib.load(out / f"group/group/tbss/{CONTRAST}_stat-effect_statmap.nii.gz")
    lowest = ndimage.minimum_position(ndimage.gaussian_filter(image.get_fdata(), 3))
    return nib.affines.apply_affine(image.affine, lowest)


def test_the_skeleton_of_fmrib58_holds_fsls_and_is_as_thin():
    ours = skeletons_of(targets.read_fa(shared("skeleton/FMRIB58_FA_1mm.nii.gz")))(0.2)
    theirs = load(shared("skeleton/psmd_skeleton_mask.nii.gz")) > 0
    assert ours[theirs].mean() >= 0.97 and 110_000 <= ours.sum() <= 150_000
    # Where sheets meet, even a thin skeleton fills a few blocks of 2 × 2 × 2.
    assert ndimage.minimum_filter(ours, 2).sum() < 0.01 * ours.sum()
    assert not ndimage.minimum_filter(ours, 3).any()


def test_the_planted_effect_is_found_on_the_skeleton(study):
    top, folder = top_cluster(study.out), study.out / "group/group/tbss"
    assert (top["direction"], top["hemisphere"]) == ("lower", "L") and "left" in top["label"]
    assert np.linalg.norm(peak_of(top) - TRUTH) < 14
    numbers = load(folder / f"{CONTRAST}_desc-clusters_dseg.nii.gz")
    assert (numbers == top["cluster_id"]).sum() == top["n_voxels"]
    assert load(folder / "desc-skeleton_mask.nii.gz")[numbers > 0].all()
    thick, t = (load(folder / f"{CONTRAST}_stat-{s}_statmap.nii.gz") for s in ("thickened", "t"))
    np.testing.assert_array_equal(thick[numbers > 0], t[numbers > 0])
    assert np.count_nonzero(thick) > 2 * np.count_nonzero(numbers)


@pytest.mark.parametrize("who", ["sub-01", "sub-08"])
def test_a_cluster_projected_back_lies_where_it_was_found(study, who):
    top = top_cluster(study.out)
    back = load(study.out / f"group/group/tbss/native/{who}_{CONTRAST}_desc-clusters_dseg.nii.gz")
    field = nib.load(next(study.out.glob(f"{who}/dwi/*_to-dwi_*xfm.nii.gz")))
    own = back == top["cluster_id"]
    points = nib.affines.apply_affine(field.affine, np.argwhere(own))
    standard = points + field.get_fdata()[own][:, 0] * [-1, -1, 1]
    centre = [top["cog_x"], top["cog_y"], top["cog_z"]]
    assert np.linalg.norm(standard.mean(axis=0) - centre) < 3


def test_each_scan_has_a_projection_distance(study):
    rows = query(study.out, "from scan_measures where name = 'projection_distance_mm'")
    assert len(rows) == 8 and all(0 < row["value"] < 2 and not row["flagged"] for row in rows)


@pytest.mark.slow
def test_a_scan_that_gives_nothing_to_the_skeleton_is_named_and_not_counted(copy, monkeypatch):
    def landings(skeleton, scan, real=Skeleton.landings):
        lacks = scan.id.participant == "03"
        return tuple(part * np.nan if lacks else part for part in real(skeleton, scan))

    monkeypatch.setattr(Skeleton, "landings", landings)
    assert copy.run("group", "--name", "gap", "--model", "group", *QUICK, "tbss") == 0
    assert query(copy.out, "select n, df from tests where name = 'gap'") == [{"n": 7, "df": 5}]
    assert "sub-03 lacks 100% of the skeleton" in (copy.out / "group/gap/report.html").read_text()
    flagged = query(copy.out, "select participant_id, value from scan_measures where flagged")
    assert flagged == [{"participant_id": "sub-03", "value": None}]


@pytest.mark.slow
def test_a_users_regions_hold_the_maps_means_and_scipys_test(copy, tmp_path):
    atlas = write_atlas(tmp_path / "mine.nii.gz")
    assert (
        copy.run("group", "--template", "standard", "--atlas", str(atlas), *QUICK, "regions") == 0
    )
    assert not list(copy.out.glob("group/group/tbss/*.gz"))
    left = "is_latest and hemisphere = 'L' and sampling = 'volume'"
    values = query(copy.out, f"from region_values where {left} order by participant_id")
    means = [row["value"] for row in values]
    maps = sorted(copy.out.glob("sub-*/dwi/*space-*param-fa_dwimap.nii.gz"))
    np.testing.assert_allclose(means, [load(m)[load(atlas) == 1].mean() for m in maps], rtol=1e-4)
    [test] = query(copy.out, f"from region_tests where {left}")
    expected = stats.ttest_ind(means[4:], means[:4])
    assert (test["t"], test["p"]) == pytest.approx(tuple(expected), rel=1e-3)
    rows = read_tsv(copy.out / "group/group/region_tests.tsv")
    found = {(r["hemisphere"], r["sampling"]) for r in rows if r["significant"] == "true"}
    assert {("L", "volume"), ("L", "skeleton")} <= found and "R" not in dict(found)
    psmd = query(copy.out, "from region_values where is_latest and metric = 'psmd'")
    assert len(psmd) == 8 and all(5e-5 < row["value"] < 6e-4 for row in psmd)


@pytest.mark.slow
def test_the_most_typical_participant_can_be_the_target(copy):
    assert copy.run("group", "--template", "typical", *FEW, *QUICK, "tbss") == 0
    assert "most typical scan (sub-0" in (copy.out / "group/group/methods.md").read_text()
    assert np.linalg.norm(lowest_effect_at(copy.out) - TRUTH) < 14


@pytest.mark.slow
def test_a_users_template_and_skeleton_are_used_as_they_are(copy):
    template = shared("skeleton/FMRIB58_FA_1mm.nii.gz")
    mask = shared("skeleton/psmd_skeleton_mask.nii.gz")
    flags = ["--template", str(template), "--skeleton", str(mask)]
    assert copy.run("group", *flags, *FEW, *QUICK, "tbss") == 0
    used = load(copy.out / "group/group/tbss/desc-skeleton_mask.nii.gz")
    np.testing.assert_array_equal(used > 0, load(mask) > 0)
    assert np.linalg.norm(lowest_effect_at(copy.out) - TRUTH) < 14
    assert (
        "psmd_skeleton_mask.nii.gz, taken whole"
        in (copy.out / "group/group/methods.md").read_text()
    )


@pytest.mark.parametrize(
    ("flag", "value", "words"),
    [("--skeleton", 1, "solid"), ("--template", 0.01, "FA image"), ("--atlas", 0.5, "no label")],
)
def test_a_wrong_image_is_refused_before_any_work(study, tmp_path, capsys, flag, value, words):
    nib.save(nib.Nifti1Image(np.full((20, 20, 20), float(value)), np.eye(4)), tmp_path / "a.nii")
    assert study.run("group", "--dry-run", flag, str(tmp_path / "a.nii")) == 65
    assert words in capsys.readouterr().err
