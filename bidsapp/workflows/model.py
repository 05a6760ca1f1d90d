"""From the model's settings and the cohort to a design."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp import messages
from bidsapp.arrays import Floats
from bidsapp.errors import BadDataError, UsageError, suggestion
from bidsapp.inputs.formula import Variable, read_formula, require_lower_terms
from bidsapp.inputs.participants import Table, as_number
from bidsapp.inputs.variables import Levels, read_variable
from bidsapp.methods.stats.design import Design
from bidsapp.methods.stats.terms import Factor, Term, build_design, term_name
from bidsapp.outputs import qc
from bidsapp.outputs.group_figures import Axis
from bidsapp.outputs.names import ScanFiles
from bidsapp.settings import Model
from bidsapp.workflows.cohort import Cohort, leave_out
from bidsapp.workflows.steps import digest

_CONTROL = re.compile(
    r"(healthy[ _-]?)?(controls?|ctrls?|ctl|con)|hc|healthy|normal", re.IGNORECASE
)
_MAX_TESTED_LEVELS = 12


@dataclass(frozen=True)
class Question:
    """A model as it was asked for, checked against the table's columns."""

    terms: list[Term]
    tested: Term
    variables: dict[str, Variable]
    settings: Model

    @property
    def name(self) -> str:
        return re.sub(r"\W+", "-", term_name(self.tested)).strip("-")[:100] or "model"

    @property
    def columns(self) -> list[str]:
        blocks = [self.settings.blocks] if self.settings.blocks else []
        return list(dict.fromkeys([v.column for v in self.variables.values()] + blocks))


@dataclass(frozen=True)
class Member:
    files: ScanFiles
    cells: dict[str, str | None]
    level: str
    qc: qc.Values

    @property
    def id(self) -> str:
        return self.files.source.participant_id


@dataclass(frozen=True, eq=False)
class Study:
    """The design's rows are the members, in the order of their IDs."""

    members: list[Member]
    left_out: dict[str, str]
    design: Design
    formula: str
    tested: str
    columns: list[str]
    axis: Axis

    @property
    def reference(self) -> str | None:
        return self.axis.levels[0] if self.axis.levels else None

    @property
    def digest(self) -> str:
        design = self.design
        contrasts = [(c.name, c.positive, c.aspect, c.weights.tolist()) for c in design.contrasts]
        blocks = None if design.blocks is None else design.blocks.tolist()
        ids = [member.id for member in self.members]
        return digest([ids, self.formula, design.matrix.tolist(), contrasts, blocks, self.axis])

    @property
    def group_sizes(self) -> str:
        sizes = Counter(member.level for member in self.members)
        return ", ".join(f"{level}: {sizes[level]}" for level in self.axis.levels)


def read_question(table: Table, settings: Model) -> Question:
    default = "group" if "group" in table.columns else None
    default = default or next((name for name in table.columns if name.lower() == "group"), None)
    if not (formula := settings.model or settings.test or default):
        raise UsageError(
            f"{table.path} has no group column, so say what to test, as in --model age. "
            f"Its columns are: {', '.join(table.columns)}."
        )
    if not settings.model:
        formula = formula.replace(":", "*")
    terms = read_formula(formula, table, "--model" if settings.model else "--test")
    require_lower_terms(terms)
    variables = {v.name: v for term in terms for v in term}
    named = list(dict.fromkeys(tuple(v.name for v in term) for term in terms))
    if settings.blocks:
        table.require(settings.blocks, "--blocks")

    if settings.test:
        asked = [
            {v.name for v in term} for term in read_formula(settings.test, table, "--test")[1:]
        ]
    else:
        asked = [set(named[1])] if len(named) == 2 else [{default or ""}]
    tested = [term for term in named[1:] if [set(term)] == asked]
    if not tested:
        terms_text = ", ".join(map(term_name, named[1:])) or "none"
        raise UsageError(f"--test must name one term of the model. Its terms are: {terms_text}.")
    return Question(named, tested[0], variables, settings)


def design_study(cohort: Cohort, question: Question) -> Study:
    table, left_out, labels = cohort.table, dict(cohort.left_out), []
    for label in cohort.scans:
        if lacking := [name for name in question.columns if table.rows[label][name] is None]:
            leave_out(left_out, label, f"No value for {' or '.join(lacking)} in {table.path.name}.")
        else:
            labels.append(label)
    if len(labels) < 3:
        raise BadDataError(
            f"Only {len(labels)} processed participants have values for "
            f"{', '.join(question.columns)} in {table.path}. A test needs more."
        )

    values = {
        name: _values(table, variable, labels, question)
        for name, variable in question.variables.items()
    }
    factors = [name for name in question.tested if isinstance(values[name], Levels)]
    if question.settings.reference and not factors:
        raise UsageError(
            f"--reference needs levels, but {term_name(question.tested)} holds numbers."
        )
    variables: dict[str, Factor | Floats] = {
        name: _factor(
            name,
            value,
            name in factors,
            question.settings.reference if [name] == factors[:1] else None,
        )
        if isinstance(value, Levels)
        else value
        for name, value in values.items()
    }
    blocks = _blocks(table, labels, question)
    design = build_design(variables, question.terms, question.tested, blocks, len(labels))
    _require_exchanges(design, question)

    shown = (factors or question.tested)[0]
    axis = _axis(shown, variables[shown])
    levels = [axis.levels[int(at)] if axis.levels else f"{at:g}" for at in axis.positions]
    members = [
        Member(cohort.scans[label], table.rows[label], level, qc.read_row(cohort.scans[label].qc))
        for label, level in zip(labels, levels, strict=True)
    ]
    typed = {n: f"C({n})" if v.function == "C" else n for n, v in question.variables.items()}
    formula = " + ".join(":".join(typed[name] for name in term) for term in question.terms[1:])
    tested = term_name(question.tested)
    return Study(
        members, dict(sorted(left_out.items())), design, formula, tested, question.columns, axis
    )


def _values(
    table: Table, variable: Variable, labels: Sequence[str], question: Question
) -> Levels | Floats:
    """Numbers are levels where the dataset or the request shows that they are codes."""
    column, distinct = variable.column, {table.rows[label][variable.column] for label in labels}
    is_tested = (variable.name,) == question.tested
    as_levels = (
        column in table.with_levels
        or column.lower() == "group"
        or (is_tested and (question.settings.reference is not None or len(distinct) == 2))
    )
    values = read_variable(table, variable, labels, as_levels)
    if isinstance(values, Levels):
        levels = ", ".join(sorted(set(values.values)))
        messages.inform("column-levels", f"'{column}' was taken as levels: {levels}.")
    elif 2 < len(distinct) <= min(6, len(labels) // 2) and not (values % 1).any():
        messages.warn(
            "column-numbers",
            f"'{column}' was taken as numbers, though it has only {len(distinct)} values. "
            f"If they are codes, write C({column}) in --model.",
        )
    else:
        messages.inform("column-numbers", f"'{column}' was taken as numbers.")
    return values


def _factor(name: str, values: Levels, is_tested: bool, reference: str | None) -> Factor:
    sizes = Counter(values.values)
    levels = tuple(sorted(sizes))
    if len(levels) < 2:
        raise BadDataError(
            f"Everyone analysed has '{levels[0]}' in the column '{name}', so it compares nothing. "
            "Process the other participants, or take it out of --model."
        )
    codes = np.array([levels.index(value) for value in values.values])
    if not is_tested:
        return Factor(levels, codes)
    if lone := [level for level in levels if sizes[level] == 1]:
        raise BadDataError(
            f"In the column '{name}', '{lone[0]}' is a group of one, which cannot be tested. "
            "Check its spelling, or leave that participant out with --exclude."
        )
    if len(levels) > _MAX_TESTED_LEVELS:
        raise BadDataError(
            f"The column '{name}' has {len(levels)} levels, and up to {_MAX_TESTED_LEVELS} can be "
            "compared. Merge some, or choose another --test."
        )
    return Factor(levels, codes, _reference(name, levels, reference))


def _reference(name: str, levels: tuple[str, ...], asked: str | None) -> int:
    if asked is None:
        index = next((n for n, level in enumerate(levels) if _CONTROL.fullmatch(level)), 0)
        messages.inform("reference", f"The reference level of '{name}' is '{levels[index]}'.")
        return index
    number = as_number(asked.strip())
    for index, level in enumerate(levels):
        if level.casefold() == asked.strip().casefold() or (
            number is not None and as_number(level) == number
        ):
            return index
    raise UsageError(
        f"--reference is '{asked}', but no one analysed has that in the column '{name}'."
        f"{suggestion(asked, levels)} Its levels are: {', '.join(levels)}."
    )


def _blocks(table: Table, labels: Sequence[str], question: Question) -> np.ndarray | None:
    if not question.settings.blocks:
        return None
    blocks = read_variable(table, Variable(question.settings.blocks, "C"), labels)
    assert isinstance(blocks, Levels)
    return np.unique(blocks.values, return_inverse=True)[1]


def _require_exchanges(design: Design, question: Question) -> None:
    if design.blocks is None:
        return
    tested = design.matrix @ design.contrasts[0].weights.T
    if all(
        np.ptp(tested[design.blocks == block], axis=0).max() == 0 for block in set(design.blocks)
    ):
        raise BadDataError(
            f"'{term_name(question.tested)}' never varies within a level of "
            f"'{question.settings.blocks}', so the two cannot be told apart. Leave out --blocks."
        )


def _axis(name: str, variable: Factor | Floats) -> Axis:
    if not isinstance(variable, Factor):
        return Axis(name, (), tuple(variable.tolist()))
    order = sorted(range(len(variable.levels)), key=lambda level: level != variable.reference)
    positions = tuple(float(order.index(code)) for code in variable.codes)
    return Axis(name, tuple(variable.levels[level] for level in order), positions)
