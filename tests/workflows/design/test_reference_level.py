"""From participants.tsv and its sidecar to a design, with no scans."""

import json

import pytest

from bidsapp.errors import UsageError
from bidsapp.inputs.tables.participants import read_participants
from bidsapp.settings.levels import Settings
from bidsapp.workflows.design.cohort import Cohort
from bidsapp.workflows.design.model import design_study
from bidsapp.workflows.design.model_spec import read_model_spec

LABELS = [f"{number:02}" for number in range(1, 9)]
CODES, NAMED = "1 1 1 1 2 2 2 2", {"1": "patient", "2": "control"}
LONG = {"1": "People with an impulse control disorder", "2": "Healthy people of the same ages"}
AGES = "31 45 52 28 60 39 47"


@pytest.fixture
def design(tmp_path):

    def made(sidecar=None, model="group", reference=None, **columns):
        columns = {"id": " ".join(LABELS), "group": CODES} | columns
        rows = zip(*([name, *cells.split()] for name, cells in columns.items()), strict=True)
        (tmp_path / "participants.tsv").write_text("\n".join(map("\t".join, rows)))
        (tmp_path / "participants.json").write_text(json.dumps(sidecar or {}))
        table = read_participants(tmp_path / "participants.tsv", LABELS)
        settings = Settings.from_values({"model": model, "reference": reference})
        scans = dict.fromkeys(LABELS, ())
        return design_study(Cohort(table, scans, {}, ()), read_model_spec(table, settings.model))

    return made


def warnings(logged):
    return [str(message) for message in logged if message.severity == "warning"]


@pytest.mark.parametrize(
    ("levels", "cells", "reference", "contrast"),
    [
        (NAMED, CODES, None, "patientVsControl"),
        (NAMED, CODES, "Control", "patientVsControl"),
        (NAMED, "1.0 1 01 1 2 2 2 2", "control", "patientVsControl"),
        (NAMED, "1 1 1 patient 2 2 2 Control", "control", "patientVsControl"),
        (
            {"A": {"Description": "MS"}, "B": {"Description": "HC"}},
            "A A A A B B B B",
            None,
            "MSVsHC",
        ),
        (NAMED, CODES, "2", "1Vs2"),
        ({"1": "patient", "0": "control"}, "1 1 1 1 0 0 0 0", None, "1Vs0"),
        (LONG, CODES, None, "1Vs2"),
        (LONG, CODES, "control", "1Vs2"),
        ({"1": "2", "2": "1"}, CODES, "2", "1Vs2"),
    ],
)
def test_controls_are_the_baseline_and_names_that_codes_gave_are_kept(
    design, levels, cells, reference, contrast
):
    study = design({"group": {"Levels": levels}}, reference=reference, group=cells)
    [tested] = study.design.contrasts
    assert tested.name == contrast
    assert [participant.level == study.reference for participant in study.participants] == [
        False
    ] * 4 + [True] * 4
    assert ((study.design.matrix @ tested.weights[0]) > 0).tolist() == [True] * 4 + [False] * 4


def test_a_finding_names_the_groups_even_where_files_keep_the_codes(design):
    [tested] = design({"group": {"Levels": NAMED}}, reference="2").design.contrasts
    assert tested.positive == "in patient (1) than in control (2)"


@pytest.mark.parametrize(
    ("levels", "words"),
    [({"1": "mild", "2": "severe"}, r"1 \(mild\), 2"), (dict.fromkeys("12", "control"), "several")],
)
def test_a_reference_that_fits_no_level_or_two_is_refused_with_their_names(design, levels, words):
    with pytest.raises(UsageError, match=words):
        design({"group": {"Levels": levels}}, reference="control")


@pytest.mark.parametrize("column", ["sex", "Geschlecht"])
def test_spellings_of_one_sex_are_one_level(design, logged, column):
    study = design(model=f"group + {column}", **{column: "M male F Female M f woman m"})
    is_male = study.design.matrix[0, 2] == study.design.matrix[:, 2:].T
    assert is_male.tolist() == [[True, True, False, False, True, False, False, True]]
    assert any("'male'" in text for text in warnings(logged))


@pytest.mark.parametrize("odd", ["-", "?", "Unknown", "#REF!", "-99"])
def test_a_mark_for_missing_that_becomes_a_group_is_named(design, logged, odd):
    design(group=f"a a a b b b {odd} {odd}")
    [warning] = warnings(logged)
    assert f"'{odd}'" in warning and "sub-07, sub-08" in warning


def test_a_code_that_the_sidecar_does_not_list_is_named(design, logged):
    design({"group": {"Levels": NAMED}}, group="1 1 1 2 2 2 9 9")
    assert "'9'" in warnings(logged)[0]


@pytest.mark.parametrize(
    ("model", "column", "odd"),
    [
        ("group + age", "age", "650"),
        ("group + age", "age", "-1"),
        ("group", "Age", "130"),
        ("group + score", "score", "520"),
    ],
)
def test_an_impossible_age_or_a_far_value_is_named(design, logged, model, column, odd):
    design(model=model, **{column: f"{AGES} {odd}"})
    [warning] = warnings(logged)
    assert warning.startswith(f"sub-08: '{column}' is {odd},")


@pytest.mark.parametrize(
    ("sidecar", "columns"),
    [
        ({}, {"group": "+ + + + - - - -", "age": f"{AGES} 101"}),
        ({}, {"age": "-14 0 7 -17 15 -6 2 13"}),
        ({"age": {"Units": "months"}}, {"age": f"{AGES} 130"}),
    ],
)
def test_signs_centred_ages_and_months_are_not_doubted(design, logged, sidecar, columns):
    design(sidecar, model="group + age", **columns)
    assert warnings(logged) == []
