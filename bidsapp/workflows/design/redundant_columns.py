"""Tell a column that only repeats the tested term from one that may explain a finding."""

import re

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.methods.stats import association
from bidsapp.methods.stats.terms import Factor
from bidsapp.workflows.design.traits import Trait

_SAME_R = 0.99
_FEWEST_RANKS = 8  # fewer people can fall in the same order by chance
_CODE = re.compile(r"-?\d+|y|n|yes|no|none|true|false|hc|healthy.*|controls?|ctrl", re.IGNORECASE)
_BAND = re.compile(r"[<>≤≥].*|.*\d\s*([-–]|to)\s*\d.*|.*\d\+")


def restates(trait: Trait, name: str, tested: Factor | Floats) -> bool:
    """`tested`, of the column `name`, is given for those who have the trait.

    A hospital can split the participants exactly as the diagnosis does. So levels are taken to
    restate the tested term only where their names suggest that too.
    """
    values = trait.values
    if not isinstance(values, Factor):
        if isinstance(tested, Factor):
            return False
        ranks = scipy.stats.rankdata([values, tested], axis=1)
        same_order = len(values) >= _FEWEST_RANKS and abs(np.corrcoef(ranks)[0, 1]) > 1 - 1e-9
        return bool(same_order or abs(np.corrcoef(values, tested)[0, 1]) >= _SAME_R)
    named_for_it = _words(name) <= _words(trait.column)
    if not isinstance(tested, Factor):
        is_banded = named_for_it or all(map(_BAND.fullmatch, values.levels))
        return is_banded and association.are_bands(values, tested)
    own, theirs = ({level.casefold() for level in f.levels} for f in (values, tested))
    is_finer, is_coarser = (
        association.are_apart(*two) for two in ((values, tested), (tested, values))
    )
    if named_for_it or own & theirs:
        return is_finer or is_coarser
    abbreviated = all(any(level.startswith(short) for level in theirs) for short in own)
    return is_coarser and (abbreviated or any(map(_CODE.fullmatch, own)))


def is_one_groups_own(trait: Trait, groups: Factor) -> bool:
    """Whether it is 0 in all of one group and in no one else, as the duration of an illness is."""
    values = trait.values
    if isinstance(values, Factor):
        if "0" not in values.levels or len(values.levels) < 3:
            return False
        zero = values.codes == values.levels.index("0")
    else:
        zero = values == 0
    return any(np.array_equal(zero, groups.codes == code) for code in np.unique(groups.codes))


def _words(name: str) -> set[str]:
    return set(re.split(r"[\W_]+", name.casefold())) - {""}
