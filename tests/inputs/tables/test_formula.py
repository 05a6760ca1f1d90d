from pathlib import Path

import pytest

from bidsapp.errors import UsageError
from bidsapp.inputs.tables.formula import read_formula, require_lower_terms
from bidsapp.inputs.tables.participants import Table
from bidsapp.settings.levels import Settings
from bidsapp.workflows.design.model_spec import read_model_spec

TABLE = Table(Path("participants.tsv"), ("group", "age", "years ill"), {})


def names(text):
    return [":".join(v.name for v in term) for term in read_formula(text, TABLE, "--model")]


def test_a_formula_expands_into_its_terms():
    assert names("~ C(group) * age") == ["", "group", "age", "group:age"]
    assert names("log(`years ill`) + I(age**2)") == ["", "log(years ill)", "square(age)"]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "exec(age)",
        "{age}",
        "age**2",
        "group - 1",
        "age +",
        "(age",
        "age age",
        " ",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(UsageError):
        names(text)


def test_an_unknown_column_gets_the_nearest_name():
    with pytest.raises(UsageError, match="Did you mean 'group'"):
        names("Group + age")


def test_an_interaction_needs_its_parts():
    with pytest.raises(UsageError, match=r"Write group \* age"):
        require_lower_terms(read_formula("group + group:age", TABLE, "--model"))


@pytest.mark.parametrize(
    "text", ["group +  + age", " + age", "group * + age", "group:(+ age)", "group + C()", "~"]
)
def test_a_term_that_a_shell_emptied_is_refused(text):
    with pytest.raises(UsageError, match="empty term"):
        names(text)


@pytest.mark.parametrize("given", [{"model": ""}, {"model": "group + age", "test": ""}])
def test_an_emptied_formula_does_not_become_the_default(given):
    with pytest.raises(UsageError, match="empty term"):
        read_model_spec(TABLE, Settings.from_values(given).model)
