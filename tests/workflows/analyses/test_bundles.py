import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from dipy.tracking.streamline import length, values_from_volume
from scipy import stats
from trx import trx_file_memmap

from bidsapp.core.bundle import BundleName
from bidsapp.core.metric import SIZES
from bidsapp.core.tensor_maps import EAR, FA, TENSOR_METRICS
from bidsapp.outputs.derivatives import bundle_tables
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import bundle_figures
from tests.conftest import Study
from tests.support import load, query, read_tsv, value_at
from tests.workflows.commands.test_group_level import TRUTH

RADIATION = BundleName("opticradiation", "L")
QUICK = ("--template", "standard", "--analyses", "bundles", "--permutations", "500")


def first_scan(study):
    return ScanFiles.finished_in(study.out)[0]


def row_of(files, name=RADIATION):
    return next(row for row in bundle_tables.rows_if_any(files) if row.name == name)


def test_a_trx_file_holds_the_streamlines_behind_the_tables(study):
    files = first_scan(study)
    trx, row = trx_file_memmap.load(str(files.tractogram(RADIATION, "trx"))), row_of(files)
    lines, fa = [np.array(line) for line in trx.streamlines], nib.load(files.native(FA))
    along = values_from_volume(fa.get_fdata(), lines, fa.affine)
    own = {name: np.array(values).ravel() for name, values in trx.data_per_streamline.items()}
    trx.close()
    assert len(lines) == row.values["streamlines"]
    np.testing.assert_allclose(own["length"], length(lines), rtol=1e-4)
    np.testing.assert_allclose(own["fa"], [np.mean(values) for values in along], rtol=0.02)
    assert row.values["fa"] == pytest.approx(np.concatenate(along).mean(), rel=0.005)
    assert all(line[0, 1] > line[-1, 1] for line in lines)  # from the thalamus backwards
    assert row.values["volume"] == pytest.approx(
        load(files.tract_mask(RADIATION, None)).sum() * 3.5**3,
        rel=1e-5,  # a table holds six digits
    )
    assert not load(files.tract_mask(RADIATION))[:45].any()


def test_the_lowest_t_of_any_profile_is_at_the_front_of_the_left_optic_radiation(study):
    """The sphere only grazes the bundle, so four against four do not survive correction."""
    rows = read_tsv(study.out / "group/group/bundles/profile_tests.tsv")
    tested = [row for row in rows if row["metric"] == "fa" and row["statistic"] != "n/a"]
    top = min(tested, key=lambda row: float(row["statistic"]))
    assert (top["bundle"], top["hemisphere"]) == ("opticradiation", "L") and int(top["node"]) < 40


def test_the_planted_cluster_touches_the_left_optic_radiation(study):
    where = "metric = 'fa' and is_latest"
    touched = query(study.out, f"from cluster_bundles where {where} and cluster_id is not null")
    assert {(row["bundle"], row["hemisphere"]) for row in touched} >= {("opticradiation", "L")}
    assert all(row["hemisphere"] == "L" for row in touched)
    share = next(study.out.glob("group/group/bundles/hemi-L_*opticradiation_probseg.nii.gz"))
    assert value_at(share, [-36, -50, 6]) > 0.5 and not value_at(share, TRUTH * [-1, 1, 1])


@pytest.mark.slow
def test_a_users_bundle_mask_and_formats_are_used_and_recorded(copy, tmp_path, logged):
    files, edits = first_scan(copy), tmp_path / "edits"
    edits.mkdir()
    drawn = edits / "sub-01_hemi-L_tract-opticradiation_desc-not_mask.nii.gz"
    shutil.copy(files.mask, drawn)
    (tmp_path / "b.toml").write_text(
        "[capsule]\ninclude = { centre = [-22, -16, 6], radius_mm = 4 }"
    )
    flags = ["--bundles", str(tmp_path / "b.toml"), "--edits", str(edits), "--trackers", "fact"]
    flags += ["--participant-label", "01", "--streamline-formats", "tck", "trk"]
    assert copy.run("participant", *flags) == 0
    assert not list(files.mask.parent.glob("*hemi-L*opticradiation*"))
    mine = "participant_id = 'sub-01' and is_latest and level = 'participant' and hemisphere = 'L'"
    gone = query(copy.out, f"from bundle_values where {mine} and bundle = 'opticradiation'")
    assert len(gone) == 12 and {row["value"] for row in gone} == {None}
    assert query(copy.out, f"from files where path like '%{drawn.name}'")
    trx = trx_file_memmap.load(str(files.tractogram(BundleName("capsule", "R"), "trx")))
    for kind in ("tck", "trk"):
        lines = nib.streamlines.load(files.tractogram(BundleName("capsule", "R"), kind)).streamlines
        np.testing.assert_allclose(lines.get_data(), trx.streamlines.get_data(), atol=1e-3)
    trx.close()
    drawn.rename(edits / drawn.name.replace("sub-01", "sub-1"))
    assert copy.run("participant", "--dry-run", *flags) == 65
    assert copy.run("participant", "--participant-label", "01", "--trackers", "fact") == 0
    assert "are not now, for: left optic radiation." in str(logged)


def test_a_length_in_centimetres_is_refused(study, tmp_path, capsys):
    (tmp_path / "b.toml").write_text("[mine]\ninclude = { y = [0, 4] }\nlength_mm = [2, 8]")
    assert study.run("participant", "--dry-run", "--bundles", str(tmp_path / "b.toml")) == 65
    assert "8 mm long at most" in capsys.readouterr().err


@pytest.mark.slow
def test_bundles_that_are_not_asked_for_stay_only_while_they_are_current(copy, capsys):
    files, flags = first_scan(copy), ["--participant-label", "01", "--analyses", "vba"]
    assert copy.run("participant", *flags) == 0 and files.bundle_stats.exists()
    assert copy.run("participant", *flags, "--fit", "ols") == 0
    assert (
        not list(files.mask.parent.glob("*tract-*"))
        and copy.run("group", "--allow-mixed-settings") == 66
    )
    assert "No bundles were tracked in sub-01" in capsys.readouterr().err


NAMES = [BundleName(name, side) for name in ("cingulum", "fornix", "uncinate") for side in "LR"]
GROUPS = np.repeat(["control", "left", "right"], [12, 11, 8])
LOWER = 0.04  # what the interpolated tracker takes off every value


def planted_values():
    """(people, bundles): the uncinate is lower on the patient's side, and some lack a fornix."""
    values = np.random.default_rng(0).normal(0.5, 0.02, (len(GROUPS), len(NAMES)))
    values[GROUPS == "left", 4] -= 0.08
    values[GROUPS == "right", 5] -= 0.08
    values[[0, *range(12, 19)], 2] = np.nan
    return values


@pytest.fixture(scope="module")
def epilepsy(study, tmp_path_factory):
    """One processed scan under 31 names, each with its own table of bundles.

    FACT misses every other left cingulum, and all the bundles of the last person.
    """
    folder, source = tmp_path_factory.mktemp("epilepsy"), first_scan(study)
    made, rng = Study(folder / "bids", folder / "out"), np.random.default_rng(1)
    for n, values in enumerate(planted_values()):
        files = ScanFiles(made.out, type(source.id)(f"{n:02}"))
        (made.bids / str(files.id)).mkdir(parents=True)
        files.mask.parent.mkdir(parents=True)
        for path in source.mask.parent.iterdir():
            if "tract-" not in path.name:
                files.named(path.name.removeprefix("sub-01_")).symlink_to(path)
        bundles = []
        for name, value in zip(NAMES, values, strict=True):
            profile = rng.normal(0.5, 0.02, (100, len(TENSOR_METRICS)))
            profile[60:80] += 0.1 * (name == NAMES[1] and GROUPS[n] == "right")
            misses = n == 30 or (name == NAMES[0] and n % 2)
            trackers = [] if np.isnan(value) else ["fact", "interpolated"][misses:]
            for tracker in trackers or [None]:
                lower = LOWER * (tracker == "interpolated")
                own = dict.fromkeys(map(str, (*SIZES, *TENSOR_METRICS)), value - lower)
                row = bundle_tables.BundleRow(
                    name, tracker, "front", "back", 0, "same", own, tracker in trackers[1:]
                )
                bundles.append((row, profile - lower if tracker else None))
                if tracker:
                    files.tract_mask(name, desc=row.desc).symlink_to(source.tract_mask(RADIATION))
        for path in bundle_tables.table_paths(files):
            path.unlink()
        bundle_tables.write_tables(Writer(), files, TENSOR_METRICS, bundles)
    (made.bids / "dataset_description.json").write_text(
        json.dumps({"Name": "a", "BIDSVersion": "1.10.0"})
    )
    table = "".join(f"sub-{n:02}\t{group}\n" for n, group in enumerate(GROUPS))
    (made.bids / "participants.tsv").write_text(f"participant_id\tgroup\n{table}")
    assert made.run("group", *QUICK, "--metrics", "ear") == 0
    return made.out


def test_each_pair_of_groups_names_its_bundle_and_side(epilepsy):
    rows = query(
        epilepsy, "from bundle_tests where metric = 'ear' and significant and t is not null"
    )
    assert {(row["contrast"], row["hemisphere"], row["bundle"], row["t"] > 0) for row in rows} == {
        ("leftVsControl", "L", "uncinate", False),
        ("rightVsControl", "R", "uncinate", False),
        ("rightVsLeft", "L", "uncinate", True),
        ("rightVsLeft", "R", "uncinate", False),
    }
    accuracies = query(epilepsy, "from bundle_separation")
    assert len(accuracies) == 3 and all(row["accuracy"] > 0.85 for row in accuracies)


@pytest.mark.parametrize(
    ("bundle", "side", "metric"),
    [("fornix", "L", "ear"), ("uncinate", "both", "ear_li"), ("cingulum", "L", "ear")],
)
def test_a_test_is_scipys_among_those_who_have_a_value(epilepsy, bundle, side, metric):
    planted = planted_values()
    planted[30, 2:] = np.nan
    values = {
        "fornix": planted[:, 2],
        "uncinate": (planted[:, 4] - planted[:, 5]) / (planted[:, 4] + planted[:, 5]),
        "cingulum": planted[:, 0] - LOWER,
    }[bundle]
    expected = stats.f_oneway(*(values[g == GROUPS] for g in set(GROUPS)), nan_policy="omit")
    where = f"(bundle, hemisphere, metric, contrast) = {bundle, side, metric, 'groupF'}"
    [test] = query(epilepsy, f"from bundle_tests where {where}")
    assert test["n"] == np.isfinite(values).sum()
    assert (test["statistic"], test["p"]) == pytest.approx(tuple(expected), rel=1e-3)


def test_a_stretch_is_found_at_its_nodes(epilepsy):
    [row] = query(epilepsy, "from bundle_stretches where contrast = 'rightVsControl'")
    assert (row["bundle"], row["hemisphere"], row["direction"]) == ("cingulum", "R", "higher")
    assert (row["first_node"], row["last_node"]) == pytest.approx((61, 80), abs=1)


def test_missing_bundles_are_told_by_group(epilepsy):
    report = (epilepsy / "group/group/report.html").read_text()
    assert "left fornix (missing in 1 of 12 control, 7 of 11 left, 1 of 8 right)" in report
    assert "found goes with &#39;group&#39;: left fornix." in report
    values = read_tsv(epilepsy / "group/group/bundle_values.tsv")
    absent = [row for row in values if row["value"] == "n/a" and row["metric"] == "ear"]
    assert sum(row["bundle"] == "fornix" for row in absent) == 10


def test_a_bundle_comes_from_one_tracker_for_everyone_and_both_sides(epilepsy):
    used = "select distinct bundle, tracker from bundle_values where value is not null order by 1"
    assert [tuple(row.values()) for row in query(epilepsy, used)] == [
        ("cingulum", "interpolated"),
        ("fornix", "fact"),
        ("uncinate", "fact"),
    ]
    where = "bundle = 'cingulum' and hemisphere = 'R' and metric = 'ear' order by participant_id"
    values = [row["value"] for row in query(epilepsy, f"from bundle_values where {where}")]
    np.testing.assert_allclose(values, planted_values()[:, 1] - LOWER, rtol=1e-6)
    assert "for the cingulum" in (epilepsy / "group/group/methods.md").read_text()


def test_a_profile_comes_from_that_tracker_too(epilepsy):
    files = ScanFiles.finished_in(epilepsy)
    profiles = [
        next(
            bundle_tables.read_profiles(own, [row], [EAR])[NAMES[0]][0]
            for others in (False, True)
            for row in bundle_tables.rows_if_any(own, others)
            if (row.name, row.tracker) == (NAMES[0], "interpolated")
        )
        for own in files
    ]
    expected = stats.f_oneway(*(np.array(profiles)[g == GROUPS] for g in set(GROUPS))).statistic
    rows = read_tsv(epilepsy / "group/group/bundles/profile_tests.tsv")
    key = ("cingulum", "L", "groupF")
    own = [row for row in rows if (row["bundle"], row["hemisphere"], row["contrast"]) == key]
    np.testing.assert_allclose([float(row["statistic"]) for row in own], expected, rtol=1e-2)


def test_a_bundle_that_was_not_tested_is_drawn_as_such_with_its_n(monkeypatch):
    monkeypatch.setattr(bundle_figures, "_with_legend", lambda figure, axes: axes)
    data = np.ones((8, 3))
    data[:6, 1] = data[:1, 2] = np.nan
    tested, groups = np.array([True, False, True]), {"all": np.ones(8, bool)}
    axes = bundle_figures.values("abc", data, groups, "FA", tested=tested, marked=tested & False)
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert labels == ["a", "b (not tested, n = 2)", "c (n = 7)"]
    assert [bool(patch.get_hatch()) for patch in axes.patches] == [True]
