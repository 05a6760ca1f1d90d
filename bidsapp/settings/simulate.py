"""The settings of voxtract simulate and voxtract demo."""

from dataclasses import dataclass
from pathlib import Path

from bidsapp.settings.options import number, option, path
from bidsapp.settings.presets import PRESETS


@dataclass(frozen=True)
class Simulation:
    """The simulated study"""

    source: Path | None = option(
        None,
        "Take the anatomy from this real diffusion scan, a NIfTI file with its bval and bvec "
        "beside it. Default: from the installed atlases.",
        convert=path,
        metavar="SCAN",
        aliases=("--from",),
    )
    controls: int = option(
        10, "Number of controls.", convert=number(0, 9999, whole=True), metavar="N"
    )
    patients: int = option(
        10, "Number of patients.", convert=number(0, 9999, whole=True), metavar="N"
    )
    right_patients: int = option(
        0,
        "More patients, whose effect is mirrored. With any, the patients' groups are named left "
        "and right.",
        convert=number(0, 9999, whole=True),
        metavar="N",
    )
    effect_bundle: str | None = option(
        None,
        "Put the effect in the whole of this bundle, on the left, in place of a sphere.",
        metavar="NAME",
    )
    effect_at: tuple[float, ...] = option(
        (-40.0, -30.0, -6.0),
        "Centre of the effect: x y z in MNI mm. The default is in left temporal white matter.",
        convert=number(-130, 130),
        many=True,
        metavar="MM",
    )
    effect_radius: float = option(
        10.0, "Radius of the effect, in mm.", convert=number(1, 200), metavar="MM"
    )
    effect_size: float = option(
        45.0,
        "Rise of the patients' radial diffusivity in white matter there, in per cent; 0 for none.",
        convert=number(-90, 500),
        metavar="PERCENT",
    )
    effect_shift: float = option(
        0.0,
        "Also move the patients' tissue at --effect-at outwards by this many mm, unchanged.",
        convert=number(-10, 10),
        metavar="MM",
    )
    effect_fluid: float = option(
        0.0,
        "Also make this much more of the patients' signal there that of free water.",
        convert=number(0, 1),
        metavar="SHARE",
    )
    lesion_ml: float = option(
        0.0,
        "Give each patient a cavity of this size, somewhere in their white matter. Its mask takes "
        "in every voxel that it touches, and so is larger.",
        convert=number(0, 200),
        metavar="ML",
    )
    ventricles: float = option(
        1.0,
        "The patients' ventricles are this many times as large.",
        convert=number(1, 6),
        metavar="N",
    )
    kurtosis: float = option(0.0, "That of everyone's tissue.", convert=number(0, 2), metavar="K")
    free_water: float = option(
        0.0, "Its share of the signal in everyone's brain.", convert=number(0, 0.9), metavar="SHARE"
    )
    visits: int = option(
        1,
        "Visits of each person, about a year apart.",
        convert=number(1, 20, whole=True),
        metavar="N",
    )
    decline: float = option(
        20.0,
        "With several visits: what --effect-size gains in each year, in per cent.",
        convert=number(0, 100),
        metavar="PERCENT",
    )
    drop_out: float = option(
        0.0,
        "The chance that someone leaves the study after a visit, in per cent.",
        convert=number(0, 100),
        metavar="PERCENT",
    )
    symmetric: bool = option(False, "Make the right half of the head the mirror of the left.")
    snr: float = option(
        30.0, "Signal over noise in white matter, at b 0.", convert=number(2), metavar="RATIO"
    )
    voxel_mm: float = option(2.5, "Voxel size, in mm.", convert=number(1, 5), metavar="MM")
    directions: int = option(
        24,
        "Number of gradient directions in each shell.",
        convert=number(6, 300, whole=True),
        metavar="N",
    )
    bval: tuple[float, ...] = option(
        (1000.0,),
        "The b-value of each shell, in s/mm².",
        convert=number(200, 5000),
        many=True,
        metavar="B",
    )
    seed: int = option(
        0, "Seed of all that is random.", convert=number(0, 2**32, whole=True), metavar="N"
    )


@dataclass(frozen=True)
class Demo:
    """The demonstration"""

    preset: str | None = option(
        None, "Simulate a study like one paper's, and use its settings.", choices=tuple(PRESETS)
    )
    group_size: int = option(
        8, "Participants in each group.", convert=number(3, 999, whole=True), metavar="N"
    )
