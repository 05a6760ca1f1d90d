"""Read the list of names that goes with a label image."""

import csv
import html
import re
from pathlib import Path

from bidsapp.errors import BadDataError
from bidsapp.inputs.files import read_text

ENDINGS = (".tsv", ".csv", ".txt", ".nii.txt", ".xml")
_NUMBER_HEADINGS = ("index", "id", "value", "number", "labelid", "label")
_NAME_HEADINGS = ("name", "labelname", "region", "label")
_XML_LABEL = re.compile(r'<label[^>]*\bindex="(\d+)"[^>]*>([^<]*)<')
_WHOLE = re.compile(r"\d+([.,]0*)?")


def list_beside(image: Path) -> Path | None:
    stem = image.name.removesuffix(".gz").removesuffix(".nii")
    places = [image.with_name(stem + ending) for ending in ENDINGS]
    if stem.startswith("JHU-ICBM-labels"):  # as FSL lays it out
        places.append(image.parent.parent / "JHU-labels.xml")
    return next((place for place in places if place.exists()), None)


def read_names(path: Path) -> dict[int, str]:
    """From a table with a number and a name on each line, or from FSL's XML."""
    text = read_text(path)
    if path.suffix != ".xml":
        pairs = _from_table(text)
    elif "<type>prob" in text.lower():  # these number their volumes from 0, and labels from 1
        pairs = [(int(n) + 1, html.unescape(name)) for n, name in _XML_LABEL.findall(text)]
    else:
        pairs = [(int(n), html.unescape(name)) for n, name in _XML_LABEL.findall(text)]
    names: dict[int, str] = {}
    for number, name in pairs:
        if names.setdefault(number, name) != name:
            raise BadDataError(f"{path} gives label {number} two names. Keep one.")
    if not names:
        raise BadDataError(
            f"{path} names no label. Write a number, a tab and a name on each of its lines."
        )
    return names


def _from_table(text: str) -> list[tuple[int, str]]:
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] != "#"]
    readings = [
        _pairs([next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for line in lines])
        for mark in "\t;,|"
    ]
    # With spaces between the cells, a name may hold spaces too, and colours may follow it.
    bare = (re.sub(r"(\s+\d+){3,}\s*$", "", line) for line in lines)
    readings.append(_pairs([line.split(maxsplit=1) for line in bare]))
    return max(readings, key=len)


def _pairs(rows: list[list[str]]) -> list[tuple[int, str]]:
    number_at, name_at, pairs = 0, 1, list[tuple[int, str]]()
    for row in rows:
        cells = [" ".join(cell.split()) for cell in row]
        if len(cells) > max(number_at, name_at) and _WHOLE.fullmatch(cells[number_at]):
            if cells[name_at]:
                pairs.append((int(re.split("[.,]", cells[number_at])[0]), cells[name_at]))
        elif not pairs:
            words = [re.sub("[^a-z]", "", cell.lower()) for cell in cells]
            numbers, names = (
                [words.index(heading) for heading in headings if heading in words]
                for headings in (_NUMBER_HEADINGS, _NAME_HEADINGS)
            )
            if numbers and names and numbers[0] != names[0]:
                number_at, name_at = numbers[0], names[0]
    return pairs
