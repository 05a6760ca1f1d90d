"""voxtract simulate DIR, and voxtract demo DIR"""

import math
from pathlib import Path

from bidsapp.cli import levels
from bidsapp.cli.parsers import Parser
from bidsapp.settings import options
from bidsapp.settings.levels import LEVELS, Resources
from bidsapp.settings.presets import PRESETS, Preset
from bidsapp.settings.simulate import Demo, Simulation
from bidsapp.system import threads
from bidsapp.system.runtime import load_scipy


def parser() -> Parser:
    made = Parser("voxtract simulate", "DIR [flags]", "Write a BIDS study with a known effect.")
    made.add_argument("folder", metavar="DIR", help="A new or empty folder.")
    made.add_section(Simulation)
    made.add_section(Resources)
    return made


def demo_parser() -> Parser:
    made = Parser(
        "voxtract demo", "DIR [flags]", "Simulate a small study, and run both levels on it."
    )
    made.add_argument("folder", metavar="DIR", help="Gets the folders bids and out.")
    made.add_section(Demo)
    made.add_section(Resources)
    return made


def main(arguments: list[str]) -> None:
    given = parser().values(arguments)
    folder = options.path(given["folder"])
    _simulate(folder, options.build(Simulation, given), options.build(Resources, given))
    print(f"Simulated study: {folder}")


def demo(arguments: list[str]) -> None:
    given = demo_parser().values(arguments)
    folder, resources = options.path(given["folder"]), options.build(Resources, given)
    chosen = options.build(Demo, given)
    kind = PRESETS[chosen.preset] if chosen.preset else Preset({}, {})
    sizes = dict.fromkeys(kind.groups, chosen.group_size)
    study = options.build(Simulation, kind.simulation | sizes | {"voxel_mm": 3.0})
    _simulate(folder / "bids", study, resources)
    shared = [str(folder / "bids"), str(folder / "out")]
    flags = [f"{o.flag}={given[o.name]}" for o in options.options_of(Resources) if given[o.name]]
    if chosen.preset:
        for level in LEVELS:
            levels.main([*shared, level, "--preset", chosen.preset, *flags])
    else:
        levels.main([*shared, "participant", *flags])
        model = ["--model", "group + age", "--test", "group", "--permutations", "1000"]
        levels.main([*shared, "group", *model, *flags])
    _compare_with_truth(study, folder / "out")


def _compare_with_truth(study: Simulation, root: Path) -> None:
    from bidsapp.outputs.provenance.database import open_database

    x, y, z = study.effect_at
    print(
        f"\nPlanted in the patients: radial diffusivity raised by {study.effect_size:g} %, which "
        f"lowers FA, within {study.effect_radius:g} mm of MNI {x:g}, {y:g}, {z:g}."
    )
    if study.right_patients:
        print("In the second group of patients, it is planted on the other side.")
    if study.symmetric:
        x = -x
        print(f"An asymmetry is shown on its higher side, so it is due at MNI {x:g}, {y:g}, {z:g}.")
    with open_database(root) as database:
        peaks = database.sql("select peak_x, peak_y, peak_z from clusters where is_latest")
        gaps = [math.dist(peak, (x, y, z)) for peak in peaks.fetchall()]
    if gaps:
        print(f"Found: the nearest cluster peaks {min(gaps):.0f} mm from there.")
    else:
        print("No cluster was found. A larger --group-size gives the test more power.")


def _simulate(folder: Path, settings: Simulation, resources: Resources) -> None:
    from bidsapp.cli.console import showing
    from bidsapp.workflows.commands.simulate import simulate

    load_scipy()
    with showing(), threads.limited(resources.nprocs):
        simulate(folder, settings)
