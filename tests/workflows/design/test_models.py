"""Group balance, two sessions and the other statistics, from the command line."""

import html
import shutil

import numpy as np
import pytest
from scipy import stats

from bidsapp.errors import UsageError
from bidsapp.inputs.tables.participants import Table
from bidsapp.outputs.derivatives import qc
from bidsapp.settings.levels import Model
from bidsapp.workflows.design.balance import check_balance
from bidsapp.workflows.design.cohort import Cohort
from bidsapp.workflows.design.model import design_study
from bidsapp.workflows.design.model_spec import read_model_spec
from bidsapp.workflows.design.paired_sessions import order_pair
from tests.support import load, pass_for_written, query, read_tsv, value_at
from tests.workflows.commands.test_group_level import QUICK, TRUTH, edit_table, statmap


def thesis(tmp_path, first_age=None, **model):
    """24 + 24 people, with the ages of the thesis's groups."""
    spread = stats.zscore(np.arange(24.0), ddof=1)
    ages = [*(43.21 + 10.98 * spread), *(52.21 + 13.56 * spread)]
    rows = {
        f"{n:02}": {
            "group": "control" if n < 24 else "injured",
            "Age": f"{age:.6f}",
            "gender": (("F", "M") if n < 24 else ("female", "male"))[n % 2],
            "pair": str(n % 24),
            "site": "north" if n < 20 or n > 43 else "south",
            "scanner": "Trio" if n < 20 or n > 43 else "Skyra",
        }
        for n, age in enumerate(ages)
    }
    rows["00"]["Age"] = first_age or rows["00"]["Age"]
    table = Table(tmp_path / "participants.tsv", tuple(rows["00"]), rows)
    cohort = Cohort(table, dict.fromkeys(rows, ()), {}, ())
    study = design_study(cohort, read_model_spec(table, Model(**model)))
    return {row.column: row for row in check_balance(study)}


def test_the_age_difference_of_the_thesis_is_caught(tmp_path, logged):
    rows = thesis(tmp_path)
    assert rows["Age"].summaries == {"control": "43.21 ± 10.98", "injured": "52.21 ± 13.56"}
    assert rows["Age"].p == pytest.approx(0.015, rel=0.02) and not rows["gender"].differs
    warned = [message.text for message in logged if message.code == "imbalance"]
    assert len(warned) == 3 and "p = 0.015" in warned[0] and "add Age to --model" in warned[0]


def test_a_code_for_missing_hides_no_difference(tmp_path):
    age = thesis(tmp_path, first_age="999")["Age"]
    assert age.differs and age.n == 47


def test_signs_are_not_flipped_among_matched_pairs(tmp_path):
    with pytest.raises(UsageError, match="or --statistic t"):
        thesis(tmp_path, model="group + C(pair)", blocks="pair", statistic="welch")


def test_what_the_model_covers_raises_no_warning(tmp_path, logged):
    rows = thesis(tmp_path, model="group + Age + site")
    assert all(rows[name].differs and rows[name].modelled for name in ("Age", "site", "scanner"))
    assert not [message for message in logged if message.severity == "warning"]


def test_head_motion_is_compared_and_can_be_modelled(copy, capsys):
    for n, path in enumerate(sorted(copy.out.glob("sub-*/dwi/*_qc.tsv"))):
        values = qc.read_row(path) | {"mean_fd": 0.1 + 0.01 * n + 0.5 * (n >= 4)}
        path.write_text("\t".join(values) + "\n" + "\t".join(map(str, values.values())) + "\n")
    pass_for_written(copy.out)
    assert copy.run("group", *QUICK) == 0
    assert "The groups differ in head motion" in capsys.readouterr().err
    assert "no, and it differs" in (copy.out / "group/group/report.html").read_text()
    rows = query(copy.out, "from balance where is_latest")
    assert [row["trait"] for row in rows] == ["age", "sex", "scanner", "protocol", "head motion"]
    assert rows[-1]["differs"] and "12 × b 1000" in rows[3]["summary"]
    assert copy.run("group", "--model", "group + mean_fd", "--dry-run") == 0
    assert "head motion" not in capsys.readouterr().err


def test_a_cluster_row_agrees_with_its_maps_and_its_participants(study):
    rows = read_tsv(study.out / "group/group/clusters.tsv")
    row = next(r for r in rows if (r["analysis"], r["metric"]) == ("vba", "fa"))
    peak = [float(row[f"peak_{axis}"]) for axis in "xyz"]
    for column, stat in (("effect", "effect"), ("ci_low", "cilow"), ("ci_high", "cihigh")):
        assert float(row[column]) == pytest.approx(value_at(statmap(study, stat), peak), rel=1e-6)
    own = f"where cluster_id = {row['cluster_id']}"
    values = [r["value"] for r in query(study.out, f"from cluster_values {own} order by 3")]
    [patients] = query(study.out, f"from cluster_groups {own} and level = 'patient'")
    expected = pytest.approx([np.mean(values[4:]), np.std(values[4:], ddof=1)], rel=1e-6)
    assert [float(row["mean_patient"]), float(row["sd_patient"])] == expected
    assert [patients["mean"], patients["sd"]] == expected
    [top, *_] = query(study.out, f"from cluster_peaks {own} order by abs(stat) desc")
    assert [top[axis] for axis in "xyz"] == peak
    z = stats.norm.isf(load(statmap(study, "p")) / 2) * (load(statmap(study, "pfwe")) <= 0.05)
    x = 90 - 2 * np.arange(91)
    assert float(row["cog_x"]) == pytest.approx(np.average(x, weights=z.sum((1, 2))), rel=1e-4)


@pytest.mark.slow
def test_welchs_statistic_finds_the_planted_effect(copy):
    assert copy.run("group", "--statistic", "welch", *QUICK, "--permutations", "256") == 0
    [top, *_] = query(copy.out, "from clusters where is_latest")
    assert (top["direction"], top["hemisphere"]) == ("lower", "L")
    assert "all 256 sign flips" in (copy.out / "group/group/methods.md").read_text()


def test_the_rank_sum_test_sees_every_patient_below_every_control(copy):
    assert copy.run("group", "--statistic", "ranksum", *QUICK) == 0
    assert value_at(statmap(copy, "p"), TRUTH) == pytest.approx(2 / 70)
    z = stats.ranksums([1, 2, 3, 4], [5, 6, 7, 8]).statistic
    assert value_at(statmap(copy, "z"), TRUTH) == pytest.approx(z)


@pytest.fixture
def paired(copy):
    """The eight scans as four people, seen as controls first and as patients later."""
    for n in range(1, 9):
        for root in (copy.bids, copy.out):
            (root / f"sub-0{n}").rename(root / f"was-{n}")
    for n in range(8):
        parts = [f"sub-0{n % 4 + 1}", "ses-pre" if n < 4 else "ses-post"]
        (folder := copy.out.joinpath(*parts, "dwi")).mkdir(parents=True)
        for path in (copy.out / f"was-{n + 1}/dwi").iterdir():
            shutil.copy(path, folder / ("_".join(parts) + path.name[6:]))
    edit_table(copy, lambda _: ["participant_id\tgroup", "01\ta", "02\ta", "03\tb", "04\tb"])
    return copy


def test_two_sessions_are_tested_as_each_persons_change(paired):
    flags = ("--template", "standard", *QUICK, "--alpha", "0.125")
    assert paired.run("group", "--model", "session + group", "--test", "session", *flags) == 0
    page = html.unescape((paired.out / "group/session/report.html").read_text())
    assert "FA is lower in ses-post than in ses-pre" in page and "all 16 sign flips" in page
    assert (
        "A linear model (session) was" in page and "cancels in each person's change: group" in page
    )
    [test] = query(paired.out, "from tests where name = 'session'")
    assert (test["contrast"], test["n"], test["df"]) == ("postVsPre", 4, 3)
    change = load(statmap(paired, "effect", "session", "postVsPre"))
    assert change.min() == pytest.approx(load(statmap(paired, "effect")).min(), rel=0.1)

    assert paired.run("group", "--test", "group:session", *flags) == 0
    page = html.unescape((paired.out / "group/group-session/report.html").read_text())
    assert "FA's change (ses-post − ses-pre) is higher in b than in a" in page
    between = load(statmap(paired, "effect", "group-session", "bVsAByPostVsPre"))
    assert abs(between.flat[change.argmin()]) < abs(change.min()) / 3


def test_who_lacks_a_session_is_left_out_by_name(paired, capsys):
    shutil.rmtree(paired.out / "sub-02/ses-post")
    assert paired.run("group", "--model", "session", "--reference", "post", "--dry-run") == 0
    printed = capsys.readouterr()
    assert "sub-02: Left out: no processed scan in ses-post" in printed.err
    assert "preVsPost" in printed.out and "3 participants" in printed.out


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ((), ("2", "10")),
        ((), ("pre", "post")),
        ((), ("test", "retest")),
        (("ses-b", "a"), ("b", "a")),
    ],
)
def test_the_baseline_session(asked, expected):
    assert order_pair(set(expected), asked, None) == expected


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--model group+age --statistic ranksum", "no other term"),
        ("--model age --statistic welch", "compares groups"),
        ("--statistic welch --blocks sex", "Put C(sex) in --model"),
        ("--model session", "compares two"),
    ],
)
def test_a_test_that_does_not_suit_the_model_is_refused(study, capsys, flags, words):
    assert study.run("group", "--dry-run", *flags.split()) == 64
    assert words in capsys.readouterr().err
