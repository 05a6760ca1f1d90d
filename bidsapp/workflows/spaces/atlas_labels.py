"""The atlases of a group run, and anatomical names for a cluster."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bidsapp.core.arrays import Floats
from bidsapp.errors import BadDataError, MissingInputError
from bidsapp.inputs.atlases import label_atlases, label_images
from bidsapp.inputs.atlases.label_atlases import Atlas
from bidsapp.methods.space import naming
from bidsapp.methods.space.sampling import nearest
from bidsapp.outputs.findings import RegionShare
from bidsapp.workflows.common import standard_space

_NAMING_SHARE = 0.25  # a tract that holds this much of a cluster can name it
_MENTION_SHARE = 0.1  # where none does, those that hold this much are mentioned
_WIDESPREAD_SHARE = 0.1  # of the brain's tested voxels
_MAIN_TRACTS = 3
_COMPACT_MM = 15.0  # a cluster of a larger radius is near no one region
_LEAST_IN_BRAIN = 0.7
_LOBES = {  # by words in the names of Harvard-Oxford's regions
    "temporal": "temporal|hippocamp|amygdala|planum|Heschl",
    "occipital": "occipital|calcarine|cuneal|lingual",
    "parietal": "parietal|postcentral|supramarginal|angular gyrus|precune",
    "frontal": "frontal|precentral|paracingulate|subcallosal|juxtapositional",
}
_SIDES = {"L": "left", "R": "right", "both": "bilateral"}
_PACKAGED = {
    "juelich": label_atlases.juelich_tracts,
    "harvard-oxford": label_atlases.harvard_oxford,
}


@dataclass(frozen=True, eq=False)
class AtlasLabels:
    """`chosen` gives the regions to test. `tracts` name clusters, the earlier before the later."""

    chosen: tuple[Atlas, ...]
    tracts: tuple[Atlas, ...]

    @classmethod
    def of(cls, given: Sequence[str | Path], jhu_by_default: bool = True) -> "AtlasLabels":
        """From --atlas. Without `jhu_by_default`, those labels are used only on request."""
        jhu = label_images.installed_jhu()
        if "jhu" in given and not jhu:
            raise MissingInputError(
                "--atlas jhu needs the JHU labels. Set FSLDIR, install Debian's mricron-data, or "
                "give the label image's path."
            )
        default = jhu if jhu_by_default else None
        wanted = [jhu if jhu and name == "jhu" else name for name in given] or [
            default or "juelich"
        ]
        loaded = {name: _load(name) for name in dict.fromkeys(wanted)}
        chosen, titles = tuple(loaded.values()), [atlas.title for atlas in loaded.values()]
        if twice := [title for title in titles if titles.count(title) > 1]:
            raise BadDataError(f"--atlas has two atlases named {twice[0]}. Rename or drop one.")
        tracts = [atlas for name, atlas in loaded.items() if name != "harvard-oxford"]
        if default and "JHU" not in titles:
            tracts.append(_load(default))
        return cls(chosen, tuple(dict.fromkeys([*tracts, label_atlases.juelich_tracts()])))

    @property
    def files(self) -> list[Path]:
        return [path for atlas in self.tracts for path in atlas.files]

    @property
    def titles(self) -> list[str]:
        return [atlas.title for atlas in self.tracts]

    def regions(self, points: Floats) -> tuple[RegionShare, ...]:
        return tuple(
            RegionShare(atlas.title, region, share)
            for atlas in (*self.tracts, label_atlases.harvard_oxford())
            for region, share in naming.shares(atlas.labels, atlas.names, points)
        )

    def label(self, points: Floats, share_of_brain: float = 0) -> str:
        """A name for the whole cluster. `share_of_brain` is its share of the tested voxels."""
        around = naming.blurred(points)
        held = [_sides_joined(naming.shares(a.labels, a.names, around)) for a in self.tracts]
        if share_of_brain >= _WIDESPREAD_SHARE:
            share = "over 99" if 0.99 < share_of_brain < 1 else f"{100 * share_of_brain:.0f}"
            main = next(filter(None, held), [])[:_MAIN_TRACTS]
            return f"widespread, in {share} % of the tested voxels{_including(main)}"
        is_compact = naming.radius_mm(points) <= _COMPACT_MM
        if named := [own[0][0] for own in held if own and own[0][1] >= _NAMING_SHARE]:
            return named[0] + (_nearest_grey(by_lobe=True)(around) if is_compact else "")
        if ((around[:, 1] < -35) & (around[:, 2] < -24)).mean() > 0.5:  # no atlas holds it
            return f"{_SIDES[naming.hemisphere(points)]} cerebellar white matter"
        if is_compact:
            return f"white matter{_nearest_grey(by_lobe=False)(around)}"
        mentioned = ([part for part in own if part[1] >= _MENTION_SHARE] for own in held)
        main = next(filter(None, mentioned), [])[:_MAIN_TRACTS]
        return f"{_SIDES[naming.hemisphere(points)]} white matter{_including(main)}"


@cache
def _nearest_grey(by_lobe: bool) -> naming.NearestRegion:
    """Gives the end of a name. A tract lies too deep for one gyrus to be clearly the nearest."""

    def ending(name: str) -> str:
        lobe = next((lobe for lobe, words in _LOBES.items() if re.search(words, name)), None)
        if by_lobe and lobe:
            return f", in the {name.split()[0]} {lobe} lobe"
        return f", near the {name.partition(',')[0]}"

    grey = label_atlases.harvard_oxford()
    cerebral = {key: ending(name) for key, name in grey.names.items() if "ventricle" not in name}
    return naming.NearestRegion(grey.labels, cerebral)


def _sides_joined(shares: list[tuple[str, float]]) -> list[tuple[str, float]]:
    """A tract that the cluster holds on both sides counts once. The largest share is first."""
    held, joined = dict(shares), dict[str, float]()
    for name, share in shares:
        side, rest = label_atlases.side_and_rest(name)
        pair = [held.get(f"{word} {rest}", 0) for word in ("left", "right")]
        both = side and min(pair) >= naming.BOTH_SIDES_SHARE * sum(pair)
        own = f"bilateral {rest}" if both else name
        joined[own] = joined.get(own, 0) + share
    return sorted(joined.items(), key=lambda part: -part[1])


def _including(tracts: list[tuple[str, float]]) -> str:
    """In the order of the alphabet, which no near tie can change."""
    if not tracts:
        return ""
    *others, last = sorted(name for name, _ in tracts)
    return f", including the {', '.join(others)}{' and ' if others else ''}{last}"


def _load(name: str | Path) -> Atlas:
    if not isinstance(name, Path):
        return _PACKAGED[name]()
    atlas = label_images.read_atlas(name)
    points = atlas.labels.grid.points(atlas.labels.data > 0)
    if (inside := nearest(standard_space.brain(), points).mean()) < _LEAST_IN_BRAIN:
        raise BadDataError(
            f"Only {inside:.0%} of the labels of {name} lie in the standard brain. "
            "Give a label image in MNI space."
        )
    return atlas
