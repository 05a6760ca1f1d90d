"""Read settings from a TOML file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bidsapp.errors import UsageError
from bidsapp.inputs.files import parse_toml
from bidsapp.settings.levels import setting_name
from bidsapp.settings.options import Option

FORMAT_VERSION = 1


def read_config(path: Path, options: Mapping[str, Option]) -> dict[str, Any]:
    """Checked values by setting name. Tables only group keys; paths start at the file's folder."""
    try:
        content = parse_toml(path)
        if str(content.pop("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
            raise UsageError("It is in a newer format than this voxtract reads. Upgrade voxtract.")
        return _values(content, path.parent, options)
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f'{path} is not valid TOML: {error}. Write lines such as model = "group + age", '
            "and a path with backslashes in single quotes."
        ) from error
    except UsageError as error:
        raise UsageError(f"In {path}: {error}") from error


def _values(content: dict[str, Any], folder: Path, options: Mapping[str, Option]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for outer, entry in content.items():
        for key, value in (entry if isinstance(entry, dict) else {outer: entry}).items():
            item = options[setting_name(key)]
            if item.name in values:
                raise UsageError(f"'{key}' is set twice. Remove one.")
            if isinstance(value, dict) or (value in ([], "") and item.default):
                raise UsageError(f"'{key}' has no plain value. Give it one, or remove it.")
            if item.many and item.choices and not item.or_image and isinstance(value, str):
                value = value.replace(",", " ").split()  # as it is typed after the flag
            values[item.name] = item.read(value, folder)
    return values
