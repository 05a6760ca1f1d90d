"""The atlases of a group run, and anatomical names for a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bidsapp.arrays import Floats
from bidsapp.errors import BadDataError, MissingInputError
from bidsapp.inputs import atlases, label_images
from bidsapp.inputs.atlases import Atlas
from bidsapp.methods.space import naming
from bidsapp.methods.space.sampling import nearest
from bidsapp.outputs.findings import RegionShare
from bidsapp.workflows import standard_space

_NAMING_SHARE = 0.25  # a tract that holds this much of a cluster can name it
_LEAST_IN_BRAIN = 0.7
_PACKAGED = {"juelich": atlases.juelich_tracts, "harvard-oxford": atlases.harvard_oxford}


@dataclass(frozen=True, eq=False)
class Places:
    """`chosen` gives the regions to test. `tracts` name clusters, the earlier before the later."""

    chosen: tuple[Atlas, ...]
    tracts: tuple[Atlas, ...]

    @classmethod
    def of(cls, given: Sequence[str | Path]) -> "Places":
        """From --atlas."""
        jhu = label_images.installed_jhu()
        if "jhu" in given and not jhu:
            raise MissingInputError(
                "--atlas jhu needs the JHU labels. Set FSLDIR, install Debian's mricron-data, or "
                "give the label image's path."
            )
        wanted = [jhu if jhu and name == "jhu" else name for name in given] or [jhu or "juelich"]
        loaded = {name: _load(name) for name in dict.fromkeys(wanted)}
        chosen, titles = tuple(loaded.values()), [atlas.title for atlas in loaded.values()]
        if twice := [title for title in titles if titles.count(title) > 1]:
            raise BadDataError(f"--atlas has two atlases named {twice[0]}. Rename or drop one.")
        tracts = [atlas for name, atlas in loaded.items() if name != "harvard-oxford"]
        if jhu and "JHU" not in titles:
            tracts.append(_load(jhu))
        return cls(chosen, tuple(dict.fromkeys([*tracts, atlases.juelich_tracts()])))

    @property
    def files(self) -> list[Path]:
        return [path for atlas in self.tracts for path in atlas.files]

    @property
    def titles(self) -> list[str]:
        return [atlas.title for atlas in self.tracts]

    def regions(self, points: Floats) -> tuple[RegionShare, ...]:
        return tuple(
            RegionShare(atlas.title, region, share)
            for atlas in (*self.tracts, atlases.harvard_oxford())
            for region, share in naming.shares(atlas.labels, atlas.names, points)
        )

    def label(self, points: Floats, peak: Floats) -> str:
        """The tract that holds much of the cluster, or else its peak, and what lies near."""
        named = [
            region
            for where in (points, peak[None])
            for atlas in self.tracts
            for region, share in naming.shares(atlas.labels, atlas.names, where)
            if share >= _NAMING_SHARE
        ]
        grey = atlases.harvard_oxford()
        cerebral = {key: name for key, name in grey.names.items() if "ventricle" not in name}
        near, distance = naming.nearest_region(grey.labels, cerebral, peak)
        if near and distance == 0 and not named:
            return f"white matter of the {near}"
        if not named and peak[1] < -35 and peak[2] < -24:  # neither atlas holds the cerebellum
            return f"{'left' if peak[0] < 0 else 'right'} cerebellar white matter"
        tract = named[0] if named else "white matter"
        return f"{tract}, near the {near}" if near else tract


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
