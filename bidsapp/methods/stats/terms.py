"""From a formula's terms and the participants' values to a design.

Numbers are centred and factors sum to zero. So where there is an interaction, a main effect is
the effect at the mean of the covariates, averaged over the levels of the other factors.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.core.arrays import Floats, Ints
from bidsapp.errors import BadDataError
from bidsapp.methods.stats.design import Contrast, Design
from bidsapp.methods.stats.labels import (
    are_alike,
    capitalised,
    distinct_labels,
    file_label,
    pair_label,
)

Term = tuple[str, ...]  # the variables that it multiplies; () is the intercept


@dataclass(frozen=True, eq=False)
class Factor:
    """Participant i has the level levels[codes[i]]. Sentences use the `words`, if it has any."""

    levels: tuple[str, ...]
    codes: Ints
    reference: int = 0
    words: tuple[str, ...] = ()

    @property
    def coding(self) -> Floats:
        count = len(self.levels) - 1
        return np.vstack([-np.ones(count), np.eye(count)])

    def pairs(self) -> list[tuple[int, int]]:
        """Every (tested, baseline), those against the reference first."""
        order = sorted(range(len(self.levels)), key=lambda level: level != self.reference)
        return [(tested, baseline) for baseline, tested in itertools.combinations(order, 2)]


Variables = Mapping[str, Factor | Floats]


def term_name(term: Term) -> str:
    return ":".join(term) or "intercept"


def build_design(
    variables: Variables, terms: Sequence[Term], tested: Term, *, blocks: Ints | None, size: int
) -> Design:
    """The design of `size` participants. The terms start with the intercept."""
    parts = [_columns(term, variables, size) for term in terms]
    _require_independent(terms, [columns for _, columns in parts])
    names = [name for part_names, _ in parts for name in part_names]
    start = sum(len(part_names) for part_names, _ in parts[: terms.index(tested)])
    selector = np.eye(len(names))[start : start + len(parts[terms.index(tested)][0])]
    factors = [v for name in tested if isinstance(v := variables[name], Factor)]
    cells = [factor.codes for factor in factors], [len(factor.levels) for factor in factors]
    return Design(
        matrix=np.hstack([columns for _, columns in parts]),
        columns=tuple(names),
        contrasts=tuple(_contrasts(tested, variables, selector)),
        groups=np.ravel_multi_index(*cells) if factors else None,
        blocks=blocks,
        flip_signs=not tested,
        terms=tuple(term for term, (own, _) in zip(terms, parts, strict=True) for _ in own),
    )


def _columns(term: Term, variables: Variables, size: int) -> tuple[list[str], Floats]:
    names: list[Term] = [()]
    columns = np.ones((size, 1))
    for name in term:
        variable = variables[name]
        if isinstance(variable, Factor):
            labels = [f"{name}[{level}]" for level in variable.levels[1:]]
            own = variable.coding[variable.codes]
        else:
            labels, own = [name], (variable - variable.mean())[:, None]
        names = [(*before, label) for before in names for label in labels]
        columns = (columns[:, :, None] * own[:, None, :]).reshape(size, -1)
    return [term_name(name) for name in names], columns


def _require_independent(terms: Sequence[Term], parts: list[Floats]) -> None:
    size, count = len(parts[0]), sum(part.shape[1] for part in parts)
    if size <= count:
        raise BadDataError(
            f"The model ({' + '.join(map(term_name, terms))}) has {count} columns, so it needs "
            f"more than {count} participants, and there are {size}. Use fewer terms."
        )

    def independent(chosen: list[int]) -> bool:
        matrix = np.hstack([parts[index] for index in chosen])
        lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        return bool(np.linalg.svd(matrix / lengths, compute_uv=False)[-1] > 1e-7)

    involved = list(range(len(terms)))
    if independent(involved):
        return
    for index in range(len(terms) - 1, 0, -1):
        if not independent(without := [other for other in involved if other != index]):
            involved = without
    names = " and ".join(f"'{term_name(terms[index])}'" for index in involved[1:])
    raise BadDataError(
        f"In the model, {names} cannot be told apart: among these participants, one follows "
        "from the rest. Take one of them out of --model."
    )


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Within one variable: two of its levels, or its slope.

    The `plain` label drops all but letters and digits. That `is_unclear` for levels such as 'A+'
    and 'A-', which the `full` label tells apart.
    """

    plain: str
    full: str
    is_unclear: bool
    positive: str
    aspect: str
    weights: Floats
    levels: tuple[str, str] | None = None


def _comparisons(name: str, variable: Factor | Floats) -> list[_Comparison]:
    if not isinstance(variable, Factor):
        label, words = file_label(name), (f"with higher {name}", f"'s slope with {name}")
        return [_Comparison(label, label, False, *words, np.ones(1))]
    levels, coding, full = variable.levels, variable.coding, distinct_labels(variable.levels)
    spoken = variable.words or levels
    return [
        _Comparison(
            pair_label(file_label(levels[a]), file_label(levels[b])),
            pair_label(full[a], full[b]),
            are_alike(levels[a], levels) or are_alike(levels[b], levels),
            f"in {spoken[a]} than in {spoken[b]}",
            f"'s difference ({spoken[a]} − {spoken[b]})",
            coding[a] - coding[b],
            (levels[a], levels[b]),
        )
        for a, b in variable.pairs()
    ]


def _contrasts(tested: Term, variables: Variables, selector: Floats) -> list[Contrast]:
    """A t test for every pair of levels; before them an F test, if they are more than one."""
    if not tested:
        return [Contrast("mean", selector, "than zero")]
    lead = next((n for n, name in enumerate(tested) if isinstance(variables[name], Factor)), 0)
    products = list(itertools.product(*(_comparisons(name, variables[name]) for name in tested)))
    contrasts = [
        Contrast(
            _joined([part.plain for part in parts]),
            _kronecker([part.weights for part in parts])[None] @ selector,
            parts[lead].positive,
            "".join(part.aspect for part in parts if part is not parts[lead]),
            levels=parts[lead].levels,
        )
        for parts in products
    ]
    if len(selector) > 1:
        term = tested[0] if len(tested) == 1 else f"the interaction {' × '.join(tested)}"
        contrasts.insert(0, Contrast(f"{_joined(tested)}F", selector, f"by {term}"))
        products.insert(0, ())
    return _named_apart(contrasts, products)


def _kronecker(vectors: Sequence[Floats]) -> Floats:
    return np.kron(vectors[0], _kronecker(vectors[1:])) if vectors else np.ones(1)


def _joined(names: Sequence[str]) -> str:
    return "By".join(file_label(name, capital=place > 0) for place, name in enumerate(names))


def _named_apart(
    contrasts: list[Contrast], products: Sequence[Sequence[_Comparison]]
) -> list[Contrast]:
    """A name is spelled in full only where the plain one would not say what is compared.

    Where plain names clash, the others carry their number, as they have since the first release.
    """
    plain = [contrast.name.lower() for contrast in contrasts]
    names, are_numbered = [], len(set(plain)) < len(plain)
    for number, (contrast, parts) in enumerate(zip(contrasts, products, strict=True), 1):
        if parts and (plain.count(plain[number - 1]) > 1 or any(p.is_unclear for p in parts)):
            first, *others = (part.full for part in parts)
            names.append("By".join([first, *map(capitalised, others)]))
        else:
            names.append(f"{contrast.name}{number if are_numbered else ''}")
    if len({name.lower() for name in names}) < len(names):  # no two may ever share a file
        names = [f"{name}{number}" for number, name in enumerate(names, 1)]
    return [replace(own, name=name) for own, name in zip(contrasts, names, strict=True)]
