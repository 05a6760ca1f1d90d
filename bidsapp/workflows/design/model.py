"""From the model's settings and the cohort to a design."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.errors import BadDataError, UsageError
from bidsapp.inputs.tables.formula import Variable
from bidsapp.inputs.tables.oddities import CODES_FOR_MISSING, is_age, warn_of_odd_numbers
from bidsapp.inputs.tables.participants import Table, as_number
from bidsapp.inputs.tables.variables import Levels, read_variable
from bidsapp.methods.stats.terms import Factor, build_design, term_name
from bidsapp.outputs.figures.group_figures import Axis
from bidsapp.outputs.findings import NO_SLOPE
from bidsapp.workflows.design import design_checks, paired_sessions
from bidsapp.workflows.design.cohort import Cohort, leave_out
from bidsapp.workflows.design.model_spec import ModelSpec
from bidsapp.workflows.design.reference_level import described_reference, written_reference
from bidsapp.workflows.design.slopes import slope_of
from bidsapp.workflows.design.study import Participant, Study

_MAX_TESTED_LEVELS = 12


def design_study(cohort: Cohort, asked: ModelSpec, *, single_cases: bool = False) -> Study:
    """With `single_cases` alone, no groups are compared, so a group may be one person."""
    spec = asked.between_people()
    table, left_out, labels = cohort.table, dict(cohort.left_out), []
    for label in cohort.scans:
        if lacking := [name for name in spec.columns if table.rows[label][name] is None]:
            leave_out(left_out, label, f"No value for {' or '.join(lacking)} in {table.path.name}.")
        else:
            labels.append(label)
    if len(labels) < 3:
        raise BadDataError(
            f"Only {len(labels)} processed participants have values for "
            f"{', '.join(spec.columns)} in {table.path}. A test needs more."
        )

    values = {
        name: _values(table, variable, labels, spec) for name, variable in spec.variables.items()
    }
    _check_ages(table, labels, spec)
    factors = [name for name in spec.tested if isinstance(values[name], Levels)]
    if spec.settings.reference and spec.tested and not factors:
        raise UsageError(f"--reference needs levels, but {term_name(spec.tested)} holds numbers.")
    variables: dict[str, Factor | Floats] = {
        name: _factor(
            name,
            value,
            name in factors,
            spec.settings.reference if [name] == factors[:1] else None,
            single_cases,
        )
        if isinstance(value, Levels)
        else value
        for name, value in values.items()
    }
    blocks = _blocks(table, labels, spec)
    design_checks.require_sites_apart(spec, variables)
    design = build_design(variables, spec.terms, spec.tested, blocks=blocks, size=len(labels))
    design = replace(design, statistic=spec.settings.statistic)
    modelled = [variable.column for variable in spec.variables.values()]
    if not single_cases:
        design_checks.require_suited(design, spec)
        design_checks.require_exchanges(design, spec, modelled)
    if cohort.sessions:
        if idle := [name for name in asked.variables if name not in spec.variables]:
            messages.warn(
                "not-fitted",
                f"Not fitted, as it cancels in each person's change: {', '.join(idle)}. To allow "
                f"for a term's bearing on the change, multiply it by {asked.session} in --model.",
            )
        how = cohort.sessions, asked.is_change, not spec.tested
        design = replace(
            design, contrasts=tuple(paired_sessions.reworded(c, *how) for c in design.contrasts)
        )

    shown = factors + [name for name in spec.tested if name not in factors]
    axes = [_axis(name, variables[name]) for name in shown] or [Axis("", (), (0.0,) * len(labels))]
    participants = [
        Participant(
            cohort.scans[label],
            table.rows[label],
            axes[0].text(at),
            ", ".join(axis.text(at) for axis in axes if axis.levels) or "all",
        )
        for at, label in enumerate(labels)
    ]
    fitted = list(filter(None, asked.fitted_terms))
    return Study(
        participants=participants,
        left_out=dict(sorted(left_out.items())),
        design=design,
        formula=asked.formula,
        fitted=" + ".join(map(asked.written, fitted)),
        tested=term_name(asked.tested),
        covariates=[asked.written(term) for term in fitted if term != asked.tested],
        in_interaction=any({*term} > {*asked.tested} for term in fitted),
        is_asked=asked.settings.is_given,
        columns=spec.columns,
        modelled=modelled,
        blocks=spec.settings.blocks,
        axis=replace(axes[0], against=axes[1] if len(axes) > 1 else None),
        sessions=cohort.sessions,
        session_column=asked.session if cohort.sessions else None,
        is_change=asked.is_change,
        harmonised=design_checks.can_harmonise(design, spec, single_cases),
        slope=slope_of(table, spec, variables),
    )


def one_sample(study: Study) -> Study:
    """The same people, and a test of their mean against 0."""
    size = len(study.participants)
    return replace(
        study,
        participants=[
            replace(participant, level="all", group="all") for participant in study.participants
        ],
        design=build_design({}, [()], (), blocks=None, size=size),
        formula="1",
        fitted="1",
        tested="",
        covariates=[],
        blocks=None,
        harmonised=False,
        slope=NO_SLOPE,
        axis=Axis("", (), (0.0,) * size),
    )


def _values(
    table: Table, variable: Variable, labels: Sequence[str], spec: ModelSpec
) -> Levels | Floats:
    """Numbers are levels where the dataset or the request shows that they are codes."""
    column, distinct = variable.column, {table.rows[label][variable.column] for label in labels}
    is_tested = (variable.name,) == spec.tested
    as_levels = (
        column in table.levels
        or column.lower() == "group"
        or (is_tested and (spec.settings.reference is not None or len(distinct) == 2))
    )
    values = read_variable(table, variable, labels, as_levels)
    if isinstance(values, Levels):
        levels = ", ".join(map(values.spelled_out, sorted(set(values.values))))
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


def _factor(
    name: str, values: Levels, is_tested: bool, reference: str | None, may_be_one: bool
) -> Factor:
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
    if lone := [level for level in levels if sizes[level] == 1 and not may_be_one]:
        raise BadDataError(
            f"In the column '{name}', '{lone[0]}' is a group of one, which cannot be tested. "
            "Check its spelling and whether others were left out, or leave out that participant "
            "too with --exclude."
        )
    if len(levels) > _MAX_TESTED_LEVELS:
        raise BadDataError(
            f"The column '{name}' has {len(levels)} levels, and up to {_MAX_TESTED_LEVELS} can be "
            "compared. Merge some, or choose another --test."
        )
    return _with_reference(name, Factor(levels, codes), values, reference)


def _with_reference(name: str, factor: Factor, values: Levels, asked: str | None) -> Factor:
    """Where the reference is known only by its name, the names take the place of the levels.
    Elsewhere files and columns stay named as the table is written, as scripts rely on that."""
    levels, words = factor.levels, tuple(map(values.spelled_out, factor.levels))
    reference, names = written_reference(levels, asked), dict[str, str]()
    if reference is None:
        reference = described_reference(name, levels, values.described, asked)
        names = values.names if reference or asked else {}
    if asked is None:
        messages.inform("reference", f"The reference level of '{name}' is '{words[reference]}'.")
    if names:
        return Factor(tuple(names[level] for level in levels), factor.codes, reference)
    return Factor(levels, factor.codes, reference, words)


def _check_ages(table: Table, labels: Sequence[str], spec: ModelSpec) -> None:
    """The groups are compared on age even where the model leaves it out."""
    for column in table.columns:
        if is_age(column) and column not in spec.columns:
            ages = {label: as_number(table.rows[label][column] or "") for label in labels}
            known = {n: age for n, age in ages.items() if age and age not in CODES_FOR_MISSING}
            warn_of_odd_numbers(table, column, known)


def _blocks(table: Table, labels: Sequence[str], spec: ModelSpec) -> np.ndarray | None:
    if not spec.settings.blocks:
        return None
    blocks = read_variable(table, Variable(spec.settings.blocks, "C"), labels)
    assert isinstance(blocks, Levels)
    return np.unique(blocks.values, return_inverse=True)[1]


def _axis(name: str, variable: Factor | Floats) -> Axis:
    if not isinstance(variable, Factor):
        return Axis(name, (), tuple(variable.tolist()))
    order = sorted(range(len(variable.levels)), key=lambda level: level != variable.reference)
    positions = tuple(float(order.index(code)) for code in variable.codes)
    return Axis(name, tuple(variable.levels[level] for level in order), positions)
