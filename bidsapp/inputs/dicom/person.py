"""Who was scanned. None of it may reach the dataset."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date
from functools import cache
from typing import Any

OLDEST = 89  # BIDS caps ages here, for a higher one can identify a person
_NOBODY = re.compile(r"(anonym\w*|anon|none|null|unknown|na|removed|deidentified|x+)?")
_UID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[012](\.\d+){5,}", re.IGNORECASE)
_YEARS_IN = {"D": 1 / 365.25, "W": 7 / 365.25, "M": 1 / 12, "Y": 1}


@dataclass(frozen=True)
class Person:
    """As the tags spell them; an absent tag is empty."""

    patient_id: str
    patient_name: str
    birth_date: str
    sex: str

    @property
    def identity(self) -> tuple[str, ...] | None:
        """All four must agree, as some sites give every volunteer one ID. None if nameless."""
        if all(_NOBODY.fullmatch(plain(text)) for text in (self.patient_id, self.patient_name)):
            return None
        return tuple(map(plain, vars(self).values()))

    def removed_from(self, text: str) -> str:
        """Text that an operator typed, with x for this person's name, ID, birth date or UIDs."""
        born, text = self.birth_date, without_uids(text)
        dates = [f"{born[:4]}-{born[4:6]}-{born[6:]}", born] if born else []
        names = re.findall(r"[^\W_]{2,}", self.patient_name)
        for word in filter(None, [self.patient_id, *dates, *names]):
            # The converter turns accents into plain letters or underscores.
            pattern = "".join(c if c.isascii() and c.isalnum() else ".{1,2}" for c in word)
            if len(word) < 4 or not re.search("[A-Za-z0-9].*[A-Za-z0-9]", word):
                pattern = rf"(?<![^\W_]){re.escape(word)}(?![^\W_])"
            text = re.sub(pattern, "x", text, flags=re.IGNORECASE)
        return text


def without_uids(value: Any) -> Any:
    """A UID or a UUID leads back to the scan in the hospital's archive, and can hold its date."""
    if isinstance(value, list):
        return list(map(without_uids, value))
    return _UID.sub("x", value) if isinstance(value, str) else value


@cache
def plain(text: str) -> str:
    """Without what typing or a spreadsheet changes: case, accents, marks and leading zeros."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text.casefold())).lstrip("0")


def age_in_years(age: str, birth_date: str, study_date: str) -> float | None:
    """From a tag such as 046Y, or else the dates. Too coarse to give a birth date away."""
    if (stated := re.fullmatch(r"(\d{1,3})([DWMY]?)", age.upper())) and int(stated[1]):
        years = int(stated[1]) * _YEARS_IN[stated[2] or "Y"]
        return min(round(years, 1), OLDEST)
    try:
        born, scanned = date.fromisoformat(birth_date), date.fromisoformat(study_date)
    except ValueError:
        return None
    if born.year <= 1901 or scanned <= born:  # an anonymiser's stand-ins
        return None
    whole = scanned.year - born.year - ((scanned.month, scanned.day) < (born.month, born.day))
    return min(whole, OLDEST) if whole >= 2 else round((scanned - born).days / 365.25, 1)
