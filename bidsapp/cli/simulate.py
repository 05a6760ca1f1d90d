"""voxtract simulate DIR, and voxtract demo DIR"""

from pathlib import Path

from bidsapp import options, threads
from bidsapp.cli import levels
from bidsapp.cli.parsers import Parser
from bidsapp.presets import PRESETS, Preset
from bidsapp.runtime import load_scipy
from bidsapp.settings import LEVELS, Resources
from bidsapp.simulation_settings import Demo, Simulation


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
    place = ", ".join(f"{mm:g}" for mm in study.effect_at)
    print(
        f"Planted in the patients: radial diffusivity raised by {study.effect_size:g} % "
        f"within {study.effect_radius:g} mm of MNI {place}."
    )
    shared = [str(folder / "bids"), str(folder / "out")]
    flags = [f"{o.flag}={given[o.name]}" for o in options.options_of(Resources) if given[o.name]]
    if chosen.preset:
        for level in LEVELS:
            levels.main([*shared, level, "--preset", chosen.preset, *flags])
        return
    # The simulated head lacks some bundles, and random paths would only seem to find them.
    levels.main([*shared, "participant", "--trackers", "fact", "interpolated", *flags])
    model = ["--model", "group + age", "--test", "group", "--permutations", "1000"]
    levels.main([*shared, "group", *model, *flags])


def _simulate(folder: Path, settings: Simulation, resources: Resources) -> None:
    from bidsapp.cli.console import showing
    from bidsapp.workflows.simulate import simulate

    load_scipy()
    with showing(), threads.limited(resources.nprocs):
        simulate(folder, settings)
