"""What the analysis of bundles finds, besides the tests of their means."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bidsapp.core.bundle import BundleName
from bidsapp.core.metric import Metric

TRACKER_NAMES = {
    "csd": "spherical deconvolution",
    "fact": "FACT",
    "interpolated": "interpolated",
    "probabilistic": "probabilistic",
}


@dataclass(frozen=True)
class _OfBundle:
    name: BundleName

    def row(self) -> dict[str, Any]:
        return self.name.row() | {key: own for key, own in vars(self).items() if key != "name"}


@dataclass(frozen=True)
class Presence:
    """A bundle's tracker; and by group, how many scans have it, and which do not."""

    name: BundleName
    tracker: str | None
    found: dict[str, int]
    missing: dict[str, list[str]]

    @property
    def tracked_by(self) -> str:
        return TRACKER_NAMES[self.tracker] if self.tracker else "none found it"


@dataclass(frozen=True)
class Gallery:
    """A picture of one bundle in so many scans, seen from `view`. `flagged` says why, by scan."""

    name: BundleName
    path: str
    view: str
    shown: int
    flagged: dict[str, str]


@dataclass(frozen=True)
class Profile:
    """The numbers of a bundle's nodes, and the names of its two ends, if they are known."""

    name: BundleName
    nodes: tuple[int, ...]
    start: str | None = None
    end: str | None = None


def spans(profiles: Sequence[Profile]) -> list[slice]:
    """Where each lies in a row that holds them one after another."""
    ends = itertools.accumulate((len(profile.nodes) for profile in profiles), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


@dataclass(frozen=True)
class Stretch(_OfBundle):
    """Significant nodes in a row. `p` is the value that --inference decided on."""

    metric: Metric
    contrast: str
    direction: str | None
    first_node: int
    last_node: int
    start_name: str | None
    end_name: str | None
    peak_node: int
    peak_stat: float
    p_fwe: float
    p: float
    score: float = 0.0  # the highest, of those that were held against the permutations
    p_run: float | None = None

    @property
    def nodes(self) -> str:
        first, last = self.first_node, self.last_node
        return f"node {first}" if first == last else f"nodes {first} to {last}"

    def row(self) -> dict[str, Any]:
        return {name: own for name, own in super().row().items() if name != "score"}


@dataclass(frozen=True)
class Overlap(_OfBundle):
    """A cluster that touches a bundle; or with no `cluster_id`, a finding that none touches.

    `share` is that of the cluster.
    """

    cluster_id: int | None
    metric: Metric
    contrast: str
    overlap_mm3: float | None
    share: float | None
    verdict: str

    @property
    def agrees(self) -> bool:
        return self.verdict in ("agrees", "profile agrees")


@dataclass(frozen=True)
class Separation:
    """`clustered` is the share of people whom two clusters sort into their groups."""

    first_level: str
    second_level: str
    n: int
    feature_1: str
    feature_2: str
    clustered: float
    accuracy: float
    p: float
    figure: str


@dataclass(frozen=True)
class BundleFindings:
    profiles: list[Profile]  # in the order of the tested nodes
    stretches: list[Stretch]
    presence: list[Presence] = field(default_factory=list)  # where voxtract tracked them
    separations: list[Separation] = field(default_factory=list)
    galleries: list[Gallery] = field(default_factory=list)

    def stretches_of(self, metric: Metric, contrast: str, direction: str | None) -> list[Stretch]:
        """The strongest first."""
        wanted = (metric, contrast, direction)
        own = (s for s in self.stretches if (s.metric, s.contrast, s.direction) == wanted)
        return sorted(own, key=lambda stretch: (stretch.p, -abs(stretch.peak_stat)))

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        return {
            "bundle_stretches": [stretch.row() for stretch in self.stretches],
            "bundle_separation": [
                {key: own for key, own in vars(one).items() if key != "figure"}
                for one in self.separations
            ],
        }
