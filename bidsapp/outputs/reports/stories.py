"""The findings that survive the correction over a run, each told once however many tests saw it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from bidsapp.core.bundle import BundleName
from bidsapp.core.metric import Metric
from bidsapp.messages import Message, listed
from bidsapp.outputs.bundle_findings import Stretch
from bidsapp.outputs.findings import Check, Cluster, Findings, Locations, RegionTest, Standing, Test
from bidsapp.outputs.reports.html import decimals, number, p_is
from bidsapp.outputs.reports.wording import claim, clusters_of, rows_of

Cells = frozenset[tuple[int, ...]]  # coarse voxels
_SAME_SHARE = 0.25  # of the smaller of two clusters; and of a cluster that lies in a region
# The gravest first.
_CHECKS = (
    "covariates",
    "leave_one_out",
    "free_water",
    "ventricle",
    "misregistration",
    "volume",
    "edge",
)
_WARNINGS = (
    "imbalance",
    "mixed-settings",
    "head-repeated",
    "uncorrected",
    "bundles-uneven",
    "apparent-unchecked",
    "qc-flag",
)


@dataclass(frozen=True, eq=False)
class Sighting:
    """One test's finding. `places` are the names that it shares with those of other analyses."""

    test: Test
    found: Cluster | RegionTest | Stretch
    title: str  # of its analysis
    places: frozenset[str]
    cells: Cells = frozenset()

    @property
    def p_run(self) -> float:
        return self.found.p_run or 1

    @property
    def rank(self) -> tuple[bool, bool, float, float]:
        """A map's metric before a bundle's size; a mean before a stretch, which has no effect."""
        found = self.found
        size = found.statistic if isinstance(found, RegionTest) else found.peak_stat
        return not self.test.metric.model, isinstance(found, Stretch), self.p_run, -abs(size or 0)

    def meets(self, other: "Sighting") -> bool:
        if (self.test.contrast, self.test.is_sided) != (other.test.contrast, other.test.is_sided):
            return False
        if self.cells and other.cells:
            return len(self.cells & other.cells) >= _SAME_SHARE * min(
                len(self.cells), len(other.cells)
            )
        return bool(self.places & other.places)


@dataclass
class Story:
    """The first of its `sightings` is the one that is told in full."""

    sightings: list[Sighting] = field(default_factory=list)

    @property
    def lead(self) -> Sighting:
        return self.sightings[0]

    @property
    def cluster_id(self) -> int | None:
        found = self.lead.found
        return found.cluster_id if isinstance(found, Cluster) and found.figure else None

    @property
    def what(self) -> str:
        test, found = self.lead.test, self.lead.found
        side = found.hemisphere if isinstance(found, Cluster) else None
        return f"{claim(test, found.direction, side)}, {_where(found)}."

    @property
    def size(self) -> str:
        return f"{_effect(self.lead.test, self.lead.found)}corrected p {p_is(self.lead.p_run)}."

    @property
    def besides(self) -> str:
        """What other metrics and analyses say of the same place."""
        lead, sentences = self.lead, []
        stretches = (own.found for own in self.sightings[1:] if own.test.metric == lead.test.metric)
        if one := next((own for own in stretches if isinstance(own, Stretch)), None):
            sentences.append(f"Along the {one.name}, it shows at {one.nodes}.")
        ways = defaultdict(list)
        for own in self.sightings:
            ways[own.test.metric, own.found.direction].append(own.found)
        if others := [_also(*key, found) for key, found in ways.items()][1:]:
            sentences.append(f"In the same place, {listed(others, 5)}.")
        if titles := [*{own.title: None for own in self.sightings if own.title != lead.title}]:
            sentences.append(f"The place is also found by: {', '.join(titles).lower()}.")
        return " ".join(sentences)

    def __str__(self) -> str:
        return " ".join(
            filter(None, (self.what, self.size[0].upper() + self.size[1:], self.besides))
        )


def stories_of(
    findings: Sequence[Findings], clusters: Sequence[Cluster], cells: Callable[[Cluster], Cells]
) -> list[Story]:
    """The strongest first. `clusters` are the run's, numbered."""
    every = [own for found in findings for own in _sightings(found, clusters, cells)]
    stories: list[Story] = []
    # Clusters go first, as they tell where within a region or a bundle.
    for one in sorted(every, key=lambda own: (not own.cells, own.rank)):
        if not (home := next((s for s in stories if s.lead.meets(one)), None)):
            stories.append(home := Story())
        home.sightings.append(one)
    return sorted(stories, key=lambda story: story.lead.rank)


def _sightings(
    found: Findings, clusters: Sequence[Cluster], cells: Callable[[Cluster], Cells]
) -> Iterator[Sighting]:
    for test in found.tests:

        def stands(own: Cluster | RegionTest | Stretch, test: Test = test) -> bool:
            return test.standing(own.p_run) is Standing.RUN

        for cluster in filter(stands, clusters_of(test, clusters)):
            places = (own.region for own in cluster.regions if own.share >= _SAME_SHARE / 2)
            yield Sighting(test, cluster, found.title, frozenset(places), cells(cluster))
        if test.locations is Locations.REGIONS:
            for row in filter(stands, rows_of(test, found.region_tests)):
                name, side = row.region.name, row.region.hemisphere
                sides = "LR" if test.metric.sides_of else [side]
                places = (str(BundleName(name, own)) for own in sides)
                yield Sighting(test, row, found.title, frozenset(places))
        elif test.locations is Locations.NODES and found.bundles:
            for own in filter(stands, found.bundles.stretches):
                if (own.metric, own.contrast) == (test.metric, test.contrast):
                    yield Sighting(test, own, found.title, frozenset([str(own.name)]))


def _also(metric: Metric, way: str | None, found: Sequence[Cluster | RegionTest | Stretch]) -> str:
    """What holds only in stretches is not said of the whole bundle."""
    nodes = [own.nodes for own in found if isinstance(own, Stretch)]
    where = f" at {' and '.join(nodes)}" if len(nodes) == len(found) else ""
    return f"{metric.label} {f'is {way}' if way else 'differs'}{where}"


def _where(found: Cluster | RegionTest | Stretch) -> str:
    if isinstance(found, RegionTest):
        return f"in the {found.region.described}"
    if isinstance(found, Stretch):
        return f"at {found.nodes} of the {found.name}"
    peak = ", ".join(number(round(mm)) for mm in (found.peak_x, found.peak_y, found.peak_z))
    return f"in a cluster of {number(found.volume_mm3)} mm³ that peaks at MNI {peak}: {found.label}"


def _effect(test: Test, found: Cluster | RegionTest | Stretch) -> str:
    statistic = found.statistic if isinstance(found, RegionTest) else found.peak_stat
    told = f"{test.statistic} = {number(statistic)}; "
    if isinstance(found, Stretch) or found.effect is None:
        return f"at its peak, {told}"
    scale, unit = (test.metric.scale, test.metric.after_number) if found.direction else (1, "")
    kind = "partial η²" if not found.direction else "slope" if test.slope.per else "difference"
    size = " ".join(filter(None, (number(scale * found.effect, 2), unit, test.slope.per)))
    if found.ci_low is not None and found.ci_high is not None:
        size += (
            f" (95 % CI {number(scale * found.ci_low, 2)} to {number(scale * found.ci_high, 2)})"
        )
    if found.sizes.cohen_d is not None:
        size += f"; Cohen's d = {decimals(found.sizes.cohen_d)}"
    elif found.sizes.partial_r is not None:
        size += f"; partial r = {decimals(found.sizes.partial_r)}"
    return f"{'at its peak, ' if isinstance(found, Cluster) else ''}the {kind} is {size}; {told}"


def gravest_doubt(
    stories: Sequence[Story], checks: Sequence[Check], told: Sequence[Message]
) -> str:
    """A confound, or else what the first finding's card doubts, or else the first warning."""
    warnings = sorted(
        (own for own in told if own.severity != "info"),
        key=lambda own: (*_WARNINGS, own.code).index(own.code),
    )
    lead = stories[0].lead.found if stories else None
    of_lead = [c for c in checks if isinstance(lead, Cluster) and c.cluster_id == lead.cluster_id]
    doubts = [
        c for name in _CHECKS for c in of_lead if (c.check_name, c.verdict) == (name, "doubt")
    ]
    if doubts and not (warnings and warnings[0].code in _WARNINGS[:3]):
        return f"Of the first finding: {doubts[0].text}"
    if not warnings:
        return ""
    who = warnings[0].participant_id
    return f"{who}: {warnings[0].text}" if who else warnings[0].text
