"""The names of contrasts, and of a run's folder."""

import re

import numpy as np
import pytest

from bidsapp.inputs.tables.participants import Table
from bidsapp.methods.stats.design import Contrast
from bidsapp.methods.stats.terms import Factor, build_design
from bidsapp.settings.levels import Model
from bidsapp.workflows.design.model_spec import read_model_spec
from bidsapp.workflows.design.paired_sessions import reworded

LONG = "patients with a first episode of psychosis who "


def names(*levels, by=None):
    """The first level is the reference."""
    at = np.arange(12 * len(levels))
    variables, terms = {"g": Factor(levels, at % len(levels))}, [(), ("g",)]
    if by:
        variables["h"] = Factor(by, at // len(levels) % 2)
        terms += [("h",), ("g", "h")]
    return [
        c.name
        for c in build_design(variables, terms, terms[-1], blocks=None, size=len(at)).contrasts
    ]


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        (("HIV-", "HIV+"), ["HIVPlusVsHIVMinus"]),
        (("<65", "≥65"), ["Ge65VsLt65"]),
        (("15", "1.5"), ["1Point5Vs15"]),
        (("对照", "患者"), ["U60a3U8005VsU5bf9U7167"]),
        (("APOE δ", "APOE ε"), ["APOEEpsilonVsAPOEDelta"]),
        (("A+", "B", "A-"), ["gF", "BVsAPlus", "AMinusVsAPlus", "AMinusVsB"]),
    ],
)
def test_levels_that_differ_only_in_signs_or_script_are_spelled_out(levels, expected):
    assert names(*levels) == expected


@pytest.mark.parametrize(
    "levels",
    [("a b", "A B"), ("a b", "ab"), (LONG + "do smoke", LONG + "do not"), ("★", "☆"), ("_", "")],
)
def test_any_two_levels_get_labels_that_differ_in_more_than_case(levels):
    [name] = names(*levels)
    first, second = name.split("Vs")
    assert re.fullmatch("[A-Za-z0-9]{4,50}", name) and first.lower() != second.lower()


def test_an_interaction_tells_the_levels_of_each_factor_apart():
    assert names("no", "yes", by=("ε4-", "ε4+")) == ["yesVsNoByEpsilon4PlusVsEpsilon4Minus"]


def test_names_that_were_clear_in_the_first_release_stay():
    assert names("control", "HIV+") == ["HIVVsControl"]
    assert names("control", "患者") == ["xVsControl"]
    assert names("healthy control", LONG) == ["patientswithafirstepisodeofpsychosiswhoV"]
    assert names("none", "B", "A+", "A-") == [
        *("gF1", "BVsNone2"),
        *("APlusVsNone", "AMinusVsNone", "APlusVsB", "AMinusVsB", "AMinusVsAPlus"),
    ]


def test_sessions_that_differ_only_in_case_are_told_apart():
    contrast = Contrast("bVsA", np.ones((1, 1)))
    assert reworded(contrast, ("t1", "T1"), True, True).name == "CapT1VsT1"
    assert reworded(contrast, ("t1", "T1"), True, False).name == "bVsAByCapT1VsT1"
    assert reworded(contrast, ("pre", "post"), True, False).name == "bVsAByPostVsPre"


@pytest.mark.parametrize(
    ("tested", "folder"),
    [
        ("CD4+", "CD4Plus"),
        ("CD4-", "CD4Minus"),
        ("CD4", "CD4"),
        ("group:`CD4+`", "group-CD4Plus"),
        ("CD8+", "CD8"),
        ("log(CD4)", "log-CD4"),
    ],
)
def test_two_columns_never_share_a_default_folder(tmp_path, tested, folder):
    table = Table(tmp_path / "participants.tsv", ("group", "CD4", "CD4+", "CD4-", "CD8+"), {})
    assert read_model_spec(table, Model(test=tested)).name == folder
