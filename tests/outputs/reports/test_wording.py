"""What a report says when nothing is found, and of a scan's quality."""

import numpy as np
import pytest

from bidsapp.inputs.tables.participants import Table
from bidsapp.inputs.tables.units import units_in
from bidsapp.outputs import findings
from bidsapp.outputs.reports import wording
from bidsapp.settings.levels import Model
from bidsapp.workflows.design.cohort import Cohort
from bidsapp.workflows.design.model import design_study
from bidsapp.workflows.design.model_spec import read_model_spec
from bidsapp.workflows.participant.models.source import offered_metrics


def nothing_found(metric, effect, **more):
    counts = {"n": 9, "df": 7, "n_locations": 99, "permutations": 999, "exhaustive": False}
    words = "vba", "age", offered_metrics()[metric], "t", "with higher age", "", "tfce"
    p = {"alpha": 0.05, "smallest_attainable_p": 0.001, "smallest_p": 0.4}
    test = findings.Test(*words, **counts, **p, figure=None, detectable_effect=effect, **more)
    return " ".join(map(str, wording.summary([findings.Findings("Voxels", "", (test,))])))


def slope_of(tmp_path, tested, units):
    """Ages span 40 years, and doses 2."""
    rows = {
        str(n): {"group": "ab"[n % 2], "age": f"{age:g}", "dose": str(n * 7 % 5 / 2)}
        for n, age in enumerate(np.linspace(20, 60, 11))
    }
    table = Table(
        tmp_path / "participants.tsv",
        ("group", "age", "dose"),
        rows,
        units=units_in({"age": {"Units": units}}),
    )
    cohort = Cohort(table, dict.fromkeys(rows, ()), {}, ())
    return design_study(cohort, read_model_spec(table, Model(test=tested))).slope


@pytest.mark.parametrize(
    ("tested", "units", "words"),
    [
        ("age", "years", "0.00023 in FA per year of age (vba)"),
        ("age", "ms", "0.00023 in FA per ms of age (vba)"),
        ("age", None, "0.00023 in FA per unit of age (vba)"),
        ("log(age)", "years", "0.00023 in FA per unit of log(age) (vba)"),
        ("group:age", "year", "0.00023 in FA per year of age (vba)"),
        ("age:dose", "year", "0.00023 in FA per year of age per unit of dose (vba)"),
        ("group", "year", "0.00023 in FA (vba)"),
    ],
)
def test_a_detectable_slope_has_its_unit(tmp_path, tested, units, words):
    assert words in nothing_found("fa", 0.00023, slope=slope_of(tmp_path, tested, units))


@pytest.mark.parametrize(
    ("metric", "possible", "too_large"), [("fa", 0.9, 2.2), ("md", 2e-3, 4e-3)]
)
def test_an_effect_beyond_the_metrics_range_is_not_offered(metric, possible, too_large):
    assert "is about" in nothing_found(metric, possible)
    beyond = nothing_found(metric, too_large)
    assert "no effect could have been found" in beyond and "is about" not in beyond


def test_a_slope_is_held_against_the_range_across_the_study(tmp_path):
    slope = slope_of(tmp_path, "age", "year")
    assert "is about 0.020" in nothing_found("fa", 0.02, slope=slope)
    assert "no effect could have been found" in nothing_found("fa", 0.03, slope=slope)


def test_a_participants_report_claims_only_what_it_checked(study):
    page = " ".join((study.out / "sub-01.html").read_text().split())
    assert "Only fixed limits are checked" in page and "no quality measure is flagged" not in page
