"""Each paper's settings, and the simulated study that shows them. Inference stays corrected."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Preset:
    """`groups` names the simulation's settings that take the size of a group."""

    settings: dict[str, Any]
    simulation: dict[str, Any]
    groups: tuple[str, ...] = ("controls", "patients")


PRESETS = {
    "epilepsy": Preset(  # Afzali and Soltanian-Zadeh
        {
            "analyses": ("vba", "bundles"),
            "metrics": ("fa", "ear"),
            "trackers": ("fact",),
            "template": "standard",
            "fwhm": 8,
        },
        {},
        ("controls", "patients", "right_patients"),
    ),
    "glaucoma": Preset(  # El-Rafei et al.
        {"analyses": ("optic",), "metrics": ("fa", "md", "ad", "rd")},
        {"effect_at": (-35, -52, 2)},
    ),
    "asymmetry": Preset(  # Mohammadi et al.
        {"analyses": ("asymmetry",), "metrics": ("fa",), "registration": "multi", "fwhm": 4},
        {"symmetric": True, "controls": 0},
        ("patients",),
    ),
    "tbss": Preset(  # Ilvesmäki
        {
            "analyses": ("tbss",),
            "metrics": ("fa",),
            "template": "standard",
            "skeleton_threshold": 0.3,
            "permutations": 10_000,
        },
        {"effect_at": (-23, -18, 10)},
    ),
}
