"""The settings whose choices follow from the records of analyses and map sources.

--help reads this, so it must load nothing heavy.
"""

from dataclasses import replace
from typing import Any

from bidsapp.settings import options
from bidsapp.settings.levels import SECTIONS, Scope
from bidsapp.settings.options import Option
from bidsapp.workflows import analyses
from bidsapp.workflows.participant.models.source import offered_metrics


def options_of(section: Any) -> list[Option]:
    declared = options.options_of(section)
    if section is not Scope:
        return declared
    choices = {"analyses": analyses.CHOICES, "metrics": tuple(offered_metrics())}
    return [replace(item, choices=choices.get(item.name, item.choices)) for item in declared]


def level_options() -> dict[str, Option]:
    """By name."""
    return {item.name: item for section in SECTIONS.values() for item in options_of(section)}
