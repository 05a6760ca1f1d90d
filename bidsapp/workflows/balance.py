"""Before the test: whether the groups differ in anything else, and whether the model knows."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from bidsapp import messages
from bidsapp.arrays import Floats, Ints
from bidsapp.inputs.participants import as_number
from bidsapp.inputs.variables import CODES_FOR_MISSING
from bidsapp.methods.stats import association
from bidsapp.methods.stats.terms import Factor
from bidsapp.outputs.findings import Balance
from bidsapp.outputs.html import number, p_is
from bidsapp.workflows.steps import Step, Steps, digest
from bidsapp.workflows.study import Study

STEP = Step("balance", 2, list[Balance])
_SEXES = {"male": "M", "man": "M", "female": "F", "woman": "F"}
# Each trait, the names of its columns, and whether they hold numbers.
_TRAITS = (
    ("age", r"(.*[\W_])?age([\W_].*|at.*|y(ea)?rs?|months?)?", True),
    ("sex", r"(.*[\W_])?(sex|gender)", False),
    ("site", r"(.*[\W_])?(site|cent(re|er))([\W_]?(id|name))?", False),
    ("scanner", r"(.*[\W_])?scanner([\W_]?(id|name|model))?", False),
    ("protocol", r"protocol", False),
    ("head motion", r"mean_fd|(head[\W_]?)?motion", True),
)


def balance_of(steps: Steps, owner: str, study: Study) -> list[Balance]:
    key = {"the model": study.digest, "the table": digest([m.cells for m in study.members])}
    key["its terms"] = digest([study.modelled, study.blocks, study.session_column, study.is_change])
    return steps.run(STEP, owner, key, [], lambda out: check_balance(study))


def check_balance(study: Study) -> list[Balance]:
    """Compare the groups, or relate the tested number, to each trait. Warn of what is left out."""
    if not study.axis.label:
        return []
    rows, traits = [], _traits(study)
    if study.blocks and study.blocks not in [name for _, name, _ in traits]:
        traits.append(("blocks", study.blocks, False))
    for trait, name, numeric in traits:
        if name != study.axis.label:
            rows.append(_compare(study, trait, name, numeric))
            if rows[-1].differs and not rows[-1].modelled:
                _warn(study, rows[-1])
    return rows


def trait_columns(study: Study) -> dict[str, Floats]:
    """The columns that each recorded trait would add to the model, with NaN where it is unknown."""
    columns = {}
    for trait, name, numeric in _traits(study):
        with messages.muted():  # `check_balance` has said it
            known, values = _read(study, trait, name, numeric)
        own = (
            np.eye(len(values.levels))[values.codes, 1:]
            if isinstance(values, Factor)
            else values[:, None]
        )
        if name not in study.tested.split(":") and own.size and np.ptp(own, axis=0).any():
            columns[name] = np.full((len(study.members), own.shape[1]), np.nan)
            columns[name][known] = own
    return columns


def _traits(study: Study) -> list[tuple[str, str, bool]]:
    names = list(study.members[0].cells)
    return [
        (trait, name, numeric)
        for trait, pattern, numeric in _TRAITS
        for name in [n for n in names if re.fullmatch(pattern, n, re.IGNORECASE)] or [trait]
        if name != "site" or name in names
    ]


def _read(study: Study, trait: str, name: str, numeric: bool) -> tuple[Ints, Factor | Floats]:
    """Who has a value, and their values."""
    cells = [member.cells.get(name) for member in study.members]
    if trait == "sex":
        cells = [cell and _SEXES.get(cell.lower(), cell) for cell in cells]
    numbers = [as_number(cell) if cell else None for cell in cells]
    if numeric and (codes := [value for value in numbers if value in CODES_FOR_MISSING]):
        messages.warn(
            "odd-value",
            f"To compare the groups, {codes[0]:g} in '{name}' was taken as missing. Write n/a.",
        )
        numbers = [None if value in codes else value for value in numbers]
    numeric = numeric and any(value is not None for value in numbers)  # else bands, as in 20-25
    known = np.flatnonzero([value is not None for value in (numbers if numeric else cells)])
    return known, np.array([numbers[at] for at in known]) if numeric else _factor(cells, known)


def _compare(study: Study, trait: str, name: str, numeric: bool) -> Balance:
    (known, values), modelled = _read(study, trait, name, numeric), name in study.modelled
    if not len(known):
        return Balance(trait, name, {}, 0, None, False, modelled)
    positions, levels = np.array(study.axis.positions)[known], study.axis.levels
    tested = Factor(levels, positions.astype(int)) if levels else positions
    p = association.p_of(values, tested)
    differs = p is not None and p < Balance.ALPHA
    if isinstance(values, Factor) and isinstance(tested, Factor):
        differs |= association.are_apart(values, tested)
    if p is not None and len(known) == len(study.members):  # a modelled site may fix the scanner
        modelled |= association.is_spanned(values, study.design.nuisance(study.design.contrasts[0]))
    groups = {level: positions == at for at, level in enumerate(levels)}
    if lacking := [level for level, own in groups.items() if not own.any()]:
        messages.inform("not-compared", f"No one in {', '.join(lacking)} has a value of '{name}'.")
    summaries = {
        level: _summary(values, np.flatnonzero(own))
        for level, own in (groups or {"all": np.ones(len(known), bool)}).items()
    }
    return Balance(trait, name, summaries, len(known), p, differs, modelled)


def _factor(cells: Sequence[str | None], known: Ints) -> Factor:
    texts = [cells[at] or "" for at in known]
    _, first, codes = np.unique([text.casefold() for text in texts], True, True)
    return Factor(tuple(texts[at] for at in first), codes)


def _summary(values: Factor | Floats, own: Ints) -> str:
    if not len(own):
        return "n/a"
    if isinstance(values, Factor):
        counts = sorted(Counter(values.codes[own].tolist()).items())
        return "; ".join(f"{values.levels[code]} (n = {count})" for code, count in counts)
    spread = f" ± {number(float(values[own].std(ddof=1)), 4)}" if len(own) > 1 else ""
    return number(float(values[own].mean()), 4) + spread


def _warn(study: Study, row: Balance) -> None:
    what = row.trait if row.column == row.trait else f"{row.trait} ('{row.column}')"
    opening = "The groups differ in" if study.axis.levels else f"'{study.axis.label}' goes with"
    facts = [f"{level} {text}" for level, text in row.summaries.items() if "±" in text]
    facts = facts if study.axis.levels else []
    if row.p is not None:
        facts.append("no value is in two groups" if row.is_only_apart else f"p {p_is(row.p)}")
    term = row.column if row.column.isidentifier() else f"`{row.column}`"
    term = term if any("±" in text for text in row.summaries.values()) else f"C({term})"
    term += f" * {study.session_column}" if study.is_change else ""
    remedy = f"If the groups overlap in it, add {term} to --model."
    if row.is_only_apart:
        remedy = "No model can tell the two apart."
    messages.warn(
        "imbalance",
        f"{opening} {what} ({', '.join(facts)}), and the test does not allow for it. A finding may "
        f"come from that. {remedy}",
    )
