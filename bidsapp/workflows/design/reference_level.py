"""Choose the baseline of a tested factor, by its levels as written or as participants.json names
them."""

import re
from collections.abc import Mapping, Sequence

from bidsapp.errors import UsageError, suggestion
from bidsapp.inputs.tables.participants import as_number

_CONTROL = re.compile(
    r"(healthy[ _-]?)?(controls?|ctrls?|ctl|con)|hc|healthy|normal", re.IGNORECASE
)
# "Patients with an impulse control disorder" are none, so only the first words count.
_DESCRIBES_CONTROLS = re.compile(
    r"(an? |the )?([\w -]*matched )?(healthy|(normal )?controls?)\b.*", re.IGNORECASE
)


def written_reference(levels: Sequence[str], asked: str | None) -> int | None:
    """The level that was asked for, or else one that is named like controls."""
    if asked is None:
        return next((n for n, level in enumerate(levels) if _CONTROL.fullmatch(level)), None)
    number = as_number(asked.strip())
    for index, level in enumerate(levels):
        if level.casefold() == asked.strip().casefold() or (
            number is not None and as_number(level) == number
        ):
            return index
    return None


def described_reference(
    column: str, levels: Sequence[str], described: Mapping[str, str], asked: str | None
) -> int:
    """The same by the levels' descriptions; with no sign of controls, the first."""
    texts = [described.get(level, "") for level in levels]
    named = [n for n, text in enumerate(texts) if text and written_reference([text], asked) == 0]
    if not named and (asked is None or _CONTROL.fullmatch(asked.strip())):
        named = [
            n
            for n, text in enumerate(texts)
            if _CONTROL.fullmatch(text) or _DESCRIBES_CONTROLS.fullmatch(text)
        ]
    if len(named) == 1:
        return named[0]
    if asked is None:
        return next(iter(named), 0)
    told = [
        f"{level} ({text})" if text else level for level, text in zip(levels, texts, strict=True)
    ]
    fault = f"no one analysed has that in the column '{column}'."
    fault += suggestion(asked, [*levels, *texts])
    if named:
        fault = f"that fits several levels of the column '{column}'. Give one as it is written."
    raise UsageError(f"--reference is '{asked}', but {fault} Its levels are: {', '.join(told)}.")
