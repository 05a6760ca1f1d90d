"""Levels and columns as parts of a file's name, which BIDS limits to letters and digits."""

import re
import unicodedata
import zlib
from collections.abc import Callable, Sequence

_LONGEST, _LONGEST_SPELLED = 40, 24
_SIGNS = {
    "+": "Plus",
    "-": "Minus",
    "\u2212": "Minus",
    "<": "Lt",
    ">": "Gt",
    "≤": "Le",
    "≥": "Ge",
    "=": "Eq",
    ".": "Point",
}


def file_label(text: str, capital: bool = False) -> str:
    """Letters and digits alone."""
    label = re.sub("[^A-Za-z0-9]", "", text)[:_LONGEST] or "x"
    return capitalised(label) if capital else label


def capitalised(label: str) -> str:
    return label[:1].upper() + label[1:]


def pair_label(tested: str, baseline: str) -> str:
    """Of two labels."""
    return f"{tested}Vs{capitalised(baseline)}"


def are_alike(text: str, others: Sequence[str]) -> bool:
    """Whether another of these gets the same `file_label`, to a file system that ignores case."""
    return any(o != text and file_label(o).lower() == file_label(text).lower() for o in others)


def distinct_labels(texts: Sequence[str]) -> list[str]:
    """Labels that differ in more than case: HIVPlus and HIVMinus. The plain ones stay plain."""
    labels = [file_label(text) for text in texts]
    ways: tuple[Callable[[str], str], ...] = (_spelled, _with_capitals, _with_checksum)
    for way in ways:
        folded = [label.lower() for label in labels]
        labels = [
            _shortened(way(text)) if folded.count(label.lower()) > 1 else label
            for text, label in zip(texts, labels, strict=True)
        ]
    return labels


def _spelled(text: str) -> str:
    return "".join(map(_letters, unicodedata.normalize("NFC", text))) or "x"


def _letters(character: str) -> str:
    """ε becomes Epsilon, é Eacute, and 患 U60a3 for its code point."""
    if character in _SIGNS or character.isspace() or character == "_":
        return _SIGNS.get(character, "")
    if character.isascii() and character.isalnum():
        return character
    name = unicodedata.name(character, "")
    if not name or "IDEOGRAPH" in name:
        return f"U{ord(character):x}"
    kept = re.sub(r".*\b(LETTER|SYLLABLE|DIGIT) |\b(WITH|SIGN|MARK)\b|[^A-Z0-9]", "", name)
    return kept.capitalize()


def _with_capitals(text: str) -> str:
    return "".join(f"Cap{_letters(c)}" if c.isupper() else _letters(c) for c in text) or "x"


def _with_checksum(text: str) -> str:
    return f"{_spelled(text)}{zlib.crc32(text.encode(errors='replace')):08x}"


def _shortened(label: str) -> str:
    """Long names that start alike mostly differ at the end."""
    half = _LONGEST_SPELLED // 2
    return label if len(label) <= _LONGEST_SPELLED else label[:half] + label[-half:]
