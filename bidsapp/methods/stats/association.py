"""Whether two traits of the participants go together, be they numbers or levels."""

import numpy as np
import scipy

from bidsapp.arrays import Floats
from bidsapp.methods.stats.terms import Factor

_RANDOM_TABLES = 20_000


def columns_of(trait: Factor | Floats) -> Floats:
    """Centred columns (participants, k) that span the trait."""
    columns = (
        np.eye(len(trait.levels))[trait.codes] if isinstance(trait, Factor) else trait[:, None]
    )
    return columns - columns.mean(axis=0)


def p_of(first: Factor | Floats, second: Factor | Floats) -> float | None:
    """Fisher's exact test for two factors; else the t or F test. None if one does not vary."""
    if not isinstance(first, Factor):
        return _regression_p(first, columns_of(second))
    if not isinstance(second, Factor):
        return _regression_p(second, columns_of(first))
    table = _counts(first, second)
    return _fisher_p(table) if min(table.shape) > 1 else None


def are_apart(trait: Factor, groups: Factor) -> bool:
    """Whether no level occurs in two groups, which a small study's p would not show."""
    table = _counts(trait, groups)
    return table.shape[1] > 1 and bool(((table > 0).sum(axis=1) == 1).all())


def is_spanned(trait: Factor | Floats, basis: Floats) -> bool:
    """Whether orthonormal columns that hold the mean hold the trait too."""
    columns = columns_of(trait)
    rest = columns - basis @ (basis.T @ columns)
    return bool(np.linalg.norm(rest) <= 1e-6 * np.linalg.norm(columns))


def _regression_p(values: Floats, columns: Floats) -> float | None:
    centred = values - values.mean()
    beta, _, rank, _ = np.linalg.lstsq(columns, centred, rcond=1e-9)
    df = len(values) - rank - 1
    if not np.ptp(values) or not np.ptp(columns, axis=0).any() or df < 1:
        return None
    unexplained = ((centred - columns @ beta) ** 2).sum() / (centred**2).sum()
    return float(scipy.special.betainc(df / 2, rank / 2, np.clip(unexplained, 1e-16, 1)))


def _counts(first: Factor, second: Factor) -> Floats:
    table = np.zeros((len(first.levels), len(second.levels)))
    np.add.at(table, (first.codes, second.codes), 1)
    return table[table.any(axis=1)][:, table.any(axis=0)]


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
