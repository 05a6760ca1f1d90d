import html
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

import bidsapp
from tests.support import load, pass_for_written, query, read_tsv, value_at

TRUTH = np.array([-40, -30, -6])
QUICK = ("--permutations", "100", "--metrics", "fa", "--analyses", "vba")


def statmap(study, stat, name="group", contrast="patientVsControl"):
    return study.out / f"group/{name}/vba/contrast-{contrast}_param-fa_stat-{stat}_statmap.nii.gz"


def edit_table(study, change):
    path = study.bids / "participants.tsv"
    path.write_text("\n".join(change(path.read_text().splitlines())) + "\n")


def test_the_planted_effect_is_found_on_the_left_in_both_metrics(study):
    clusters = query(study.out, "from clusters")
    for metric, direction in (("fa", "lower"), ("md", "higher")):
        top = next(row for row in clusters if row["metric"] == metric)
        assert (top["direction"], top["hemisphere"]) == (direction, "L") and "left" in top["label"]
        assert np.linalg.norm([top["peak_x"], top["peak_y"], top["peak_z"]] - TRUTH) < 14
        assert top["p_fwe"] == pytest.approx(2 / 70)
    assert {row["hemisphere"] for row in clusters} == {"L"}


def test_maps_table_and_database_tell_the_same(study):
    [cluster] = query(
        study.out,
        "from clusters where metric = 'fa' and analysis = 'vba' order by cluster_id limit 1",
    )
    peak = [cluster["peak_x"], cluster["peak_y"], cluster["peak_z"]]
    assert value_at(statmap(study, "t"), peak) == pytest.approx(cluster["peak_stat"], rel=1e-6)
    assert value_at(statmap(study, "p"), peak) == pytest.approx(
        2 * stats.t.sf(-cluster["peak_stat"], 6), rel=1e-5
    )
    assert (
        value_at(statmap(study, "pfwe"), (80, 80, 80))
        == value_at(statmap(study, "p"), (80, 80, 80))
        == 1
    )
    row = read_tsv(study.out / "group/group/clusters.tsv")[cluster["cluster_id"] - 1]
    assert (int(row["n_voxels"]), row["label"]) == (cluster["n_voxels"], cluster["label"])

    means = query(
        study.out,
        f"from cluster_values where cluster_id = {cluster['cluster_id']} order by participant_id",
    )
    controls, patients = np.reshape([row["value"] for row in means], (2, 4)).mean(axis=1)
    significant = load(statmap(study, "pfwe")) <= 0.05
    assert significant.sum() == cluster["n_voxels"] == cluster["volume_mm3"] / 8
    assert load(statmap(study, "effect"))[significant].mean() == pytest.approx(
        patients - controls, rel=1e-4
    )


def test_the_report_opens_with_the_finding_and_says_that_the_data_are_simulated(study):
    page = (study.out / "group/group/report.html").read_text()
    assert (
        page.index("data are simulated")
        < page.index("FA is lower in patient than in control")
        < page.index("<img")
    )


@pytest.mark.slow
def test_another_model_repeats_no_registration_and_swaps_exactly(copy):
    stamps = {path: path.stat().st_mtime_ns for path in copy.out.glob("tpl-*/**/*.gz")}
    edit_table(copy, lambda lines: lines[:1] + lines[:0:-1])
    bidsapp.run(copy.bids, copy.out, "group", reference="patient", name="swapped", metrics="fa")
    assert len(stamps) == 13 and stamps == {
        p: p.stat().st_mtime_ns for p in copy.out.glob("tpl-*/**/*.gz")
    }
    for stat, sign in (("t", -1), ("pfwe", 1)):
        swapped = load(statmap(copy, stat, "swapped", "controlVsPatient"))
        np.testing.assert_array_equal(swapped, sign * load(statmap(copy, stat)))


def test_a_rerun_under_one_name_replaces_the_files_and_keeps_the_past_in_the_database(copy):
    assert copy.run("group", *QUICK, "--alpha", "0.01") == 0
    assert not list(copy.out.glob("group/group/*/*param-md*"))
    assert (
        "Nothing could have been significant" in (copy.out / "group/group/report.html").read_text()
    )
    assert {row["is_latest"] for row in query(copy.out, "from clusters")} == {False}


def test_who_is_left_out_is_named_in_the_log_the_report_and_the_database(copy, capsys):
    edit_table(
        copy,
        lambda lines: [lines[0], "sub-01\tcontrol\tn/a\tF", *lines[2:], "sub-09\tcontrol\t30\tF"],
    )
    assert copy.run("group", "--model", "group + age", *QUICK) == 0
    absent = query(
        copy.out, "select participant_id, reason from participants where not analysed order by 1"
    )
    assert [row["participant_id"] for row in absent] == ["sub-01", "sub-09"]
    assert "age" in absent[0]["reason"]
    for text in (capsys.readouterr().err, (copy.out / "group/group/report.html").read_text()):
        assert "sub-09" in text and "not yet processed" in text
    assert len(read_tsv(copy.out / "group/group/design.tsv")) == 7


def test_missing_slices_are_never_tested_as_zero(copy, capsys):
    path = copy.out / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz"
    mask = nib.load(path)
    cut = mask.get_fdata()
    cut[:, :, : cut.shape[2] // 3] = 0
    nib.save(nib.Nifti1Image(cut, mask.affine), path)
    pass_for_written(copy.out)
    assert copy.run("group", "--template", "standard", *QUICK) == 0
    assert "sub-01: The scan lacks" in capsys.readouterr().err
    without = load(statmap(copy, "n")) == 7
    assert without.sum() > 1000
    assert abs(np.median(load(statmap(copy, "effect"))[without])) < 0.02


def test_a_group_name_stays_text(copy):
    edit_table(
        copy,
        lambda lines: [
            line.replace("patient", "<script>$x^$").replace("control", "=1+1") for line in lines
        ],
    )
    assert copy.run("group", "--reference", "=1+1", *QUICK) == 0
    page = (copy.out / "group/group/report.html").read_text()
    assert "&lt;script&gt;$x^$" in page and page.count("<script>") == 1
    assert read_tsv(copy.out / "group/group/design.tsv")[0]["group"] == "'=1+1"


def test_two_sessions_are_never_two_people(copy, capsys):
    for session in "ab":
        folder = copy.out / f"sub-01/ses-{session}/dwi"
        folder.mkdir(parents=True)
        shutil.copy(
            copy.out / "sub-01/dwi/sub-01_desc-image_qc.tsv",
            folder / f"sub-01_ses-{session}_desc-image_qc.tsv",
        )
    assert copy.run("group") == 64
    assert "--session-label" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        (["--model", "Group"], 64, "Did you mean 'group'?"),
        (["--model", "group", "--test", "age"], 64, "Its terms are: group"),
        (["--reference", "contrl"], 64, "Did you mean 'control'?"),
        (["--exclude", "01", "02", "03"], 65, "'control' is a group of one"),
        (["--blocks", "group"], 65, "never varies within"),
    ],
)
def test_a_model_that_cannot_be_tested_is_refused(study, capsys, flags, code, words):
    assert study.run("group", "--dry-run", *flags) == code
    assert words in capsys.readouterr().err


def test_results_made_from_other_raw_files_are_refused(copy, capsys):
    shutil.copy(*(copy.bids / f"sub-0{n}/dwi/sub-0{n}_dwi.nii.gz" for n in (1, 7)))
    assert copy.run("group", "--dry-run") == 65
    assert "results of sub-07" in capsys.readouterr().err


def test_an_interaction_is_worded_as_a_slope_and_not_as_a_group_difference(copy):
    assert copy.run("group", "--test", "group:age", *QUICK) == 0
    page = html.unescape((copy.out / "group/group-age/report.html").read_text())
    assert "FA's slope with age is higher in patient than in control" in page
    assert "FA is higher" not in page
