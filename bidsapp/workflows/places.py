"""Anatomical names for a cluster."""

from bidsapp.arrays import Floats
from bidsapp.inputs import atlases
from bidsapp.methods.space import naming
from bidsapp.outputs.findings import RegionShare

_NAMING_SHARE = 0.25  # a tract that holds this much of a cluster can name it


def regions(points: Floats) -> tuple[RegionShare, ...]:
    return tuple(
        RegionShare(atlas.title, region, share)
        for atlas in (atlases.juelich_tracts(), atlases.harvard_oxford())
        for region, share in naming.shares(atlas.labels, atlas.names, points)
    )


def label(points: Floats, peak: Floats) -> str:
    """The tract that holds much of the cluster, or else its peak, and what lies near."""
    tracts, grey = atlases.juelich_tracts(), atlases.harvard_oxford()
    held = naming.shares(tracts.labels, tracts.names, points)
    named = [part for part in held if part[1] >= _NAMING_SHARE]
    named += naming.shares(tracts.labels, tracts.names, peak[None])
    cerebral = {key: name for key, name in grey.names.items() if "ventricle" not in name}
    near, distance = naming.nearest_region(grey.labels, cerebral, peak)
    if near and distance == 0 and not named:
        return f"white matter of the {near}"
    if not named and peak[1] < -35 and peak[2] < -24:  # neither atlas holds the cerebellum
        return f"{'left' if peak[0] < 0 else 'right'} cerebellar white matter"
    tract = named[0][0] if named else "white matter"
    return f"{tract}, near the {near}" if near else tract
