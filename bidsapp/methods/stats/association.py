"""Whether two traits of the participants go together, be they numbers or levels."""

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.methods.stats.terms import Factor

_RANDOM_TABLES = 20_000
_MOST_CELLS = 200  # of a table whose p comes from random ones


def columns_of(trait: Factor | Floats) -> Floats:
    """Centred columns (participants, k) that span the trait."""
    columns = (
        np.eye(len(trait.levels))[trait.codes] if isinstance(trait, Factor) else trait[:, None]
    )
    return columns - columns.mean(axis=0)


def p_of(first: Factor | Floats, second: Factor | Floats, rough: bool = False) -> float | None:
    """Fisher's exact test for two factors; else the t or F test. None if one does not vary.

    The χ² test stands in for Fisher's where the levels are many, or a `rough` p will do.
    """
    if not isinstance(first, Factor):
        return _regression_p(first, second)
    if not isinstance(second, Factor):
        return _regression_p(second, first)
    table = _counts(first, second)
    if min(table.shape) < 2:
        return None
    return _chi_squared_p(table) if rough or table.size > _MOST_CELLS else _fisher_p(table)


def ranked(trait: Factor | Floats) -> Factor | Floats:
    return trait if isinstance(trait, Factor) else scipy.stats.rankdata(trait)


def are_apart(trait: Factor, groups: Factor) -> bool:
    """Whether no level occurs in two groups, which a small study's p would not show."""
    table = _counts(trait, groups)
    return table.shape[1] > 1 and bool(((table > 0).sum(axis=1) == 1).all())


def are_bands(trait: Factor, values: Floats) -> bool:
    """Whether each level holds one stretch of the values."""
    codes = trait.codes[np.argsort(values, kind="stable")]
    return int((np.diff(codes) != 0).sum()) == len(np.unique(codes)) - 1


def share_explained(trait: Factor | Floats, basis: Floats) -> float:
    """The adjusted R² of the trait's least explained column, on columns that hold the mean."""
    columns = columns_of(trait)
    beta, _, rank, _ = np.linalg.lstsq(basis, columns, rcond=1e-9)
    if len(basis) <= rank:
        return 0.0
    left = ((columns - basis @ beta) ** 2).sum(axis=0) / (columns**2).sum(axis=0)
    return float(1 - left.max() * (len(basis) - 1) / (len(basis) - rank))


def is_spanned(trait: Factor | Floats, basis: Floats) -> bool:
    """Whether orthonormal columns that hold the mean hold the trait too."""
    columns = columns_of(trait)
    rest = columns - basis @ (basis.T @ columns)
    return bool(np.linalg.norm(rest) <= 1e-6 * np.linalg.norm(columns))


def _regression_p(values: Floats, on: Factor | Floats) -> float | None:
    if not np.ptp(values) or not np.ptp(on.codes if isinstance(on, Factor) else on):
        return None
    centred = _standardised(values)
    if isinstance(on, Factor):
        sizes = np.bincount(on.codes)
        fitted = np.bincount(on.codes, centred)[on.codes] / sizes[on.codes]
        rank = int(np.count_nonzero(sizes)) - 1
    else:
        along = _standardised(on)
        fitted, rank = along * (along @ centred) / (along @ along), 1
    if (df := len(values) - rank - 1) < 1:
        return None
    unexplained = ((centred - fitted) ** 2).sum() / (centred**2).sum()
    return float(scipy.special.betainc(df / 2, rank / 2, np.clip(unexplained, 1e-16, 1)))


def _standardised(values: Floats) -> Floats:
    """Centred, and scaled so that no square overflows."""
    return (values - values.mean()) / np.ptp(values)


def _counts(first: Factor, second: Factor) -> Floats:
    table = np.zeros((len(first.levels), len(second.levels)))
    np.add.at(table, (first.codes, second.codes), 1)
    return table[table.any(axis=1)][:, table.any(axis=0)]


def _chi_squared_p(table: Floats) -> float:
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    df = (table.shape[0] - 1) * (table.shape[1] - 1)
    return float(scipy.special.chdtrc(df, ((table - expected) ** 2 / expected).sum()))


def _fisher_p(table: Floats) -> float:
    """Beyond 2 × 2, it is estimated from seeded random tables with the same margins."""
    if table.shape == (2, 2):
        return float(scipy.stats.fisher_exact(table).pvalue)
    tables = scipy.stats.random_table(table.sum(axis=1), table.sum(axis=0), seed=0).rvs(
        _RANDOM_TABLES
    )
    rarer = (
        scipy.special.gammaln(tables + 1).sum(axis=(1, 2))
        >= scipy.special.gammaln(table + 1).sum() - 1e-9
    )
    return float((rarer.sum() + 1) / (_RANDOM_TABLES + 1))
