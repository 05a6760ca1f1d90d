"""Find the bundles of one scan."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.core.bundle import Definition, Roi
from bidsapp.core.image import Image
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.tracts import selection
from bidsapp.methods.tracts.index import FibreIndex
from bidsapp.methods.tracts.orientations import BARRED, LEFT, RIGHT, OrientationField, Route
from bidsapp.methods.tracts.selection import Picked
from bidsapp.methods.tracts.streamlines import Streamlines
from bidsapp.methods.tracts.tracking import DirectionField
from bidsapp.system import threads

FEWEST_STREAMLINES = 20
NEARLY_AS_MANY = 0.95
SEED_MM, WAYPOINT_SEED_MM = 1.5, 0.75
_ROUNDS, _ROUND_SEEDS, _PLENTY = 12, 15_000, 100
_CSD_ROUNDS, _CSD_SEEDS, _CSD_PLENTY = 12, 4096, 800
_MOST_MARKS = 30  # further regions are left to the exact pick
_BATCH = 200_000  # seeds whose streamlines are in memory at once


@dataclass(frozen=True, eq=False)
class Found:
    picked: Picked
    tracker: str
    strays: int
    rounds: int = 1  # of seeds

    @property
    def share(self) -> float:
        """Its streamlines in each round, by which two searches compare."""
        return len(self.picked.lines) / self.rounds


def find_bundles(
    field: DirectionField,
    to_standard: Image,
    definitions: Sequence[Definition],
    trackers: Sequence[str],
    orientations: OrientationField | None = None,
) -> list[dict[str, Found]]:
    """Each bundle by every tracker that finds it, in the order of the trackers.

    FACT starts all over the brain. The other trackers are several times slower, and start only
    in the regions that a bundle must pass, though more densely. `csd` needs `orientations`.
    """
    search = _BundleSearch(field, to_standard, orientations)
    by_fact = search.by_fact(definitions) if "fact" in trackers else {}

    def pick(tracker: str, definition: Definition) -> list[Picked]:
        if tracker == "fact":
            return [selection.pick(by_fact[definition], definition, to_standard)]
        if tracker == "csd":
            return search.by_csd(definition.whole or definition)
        seeds = search.waypoint_seeds(definition)
        if tracker == "interpolated" or not len(seeds):
            return [search.pick(definition, seeds, tracker)]
        return _draw(search, definition, seeds)

    def find(definition: Definition) -> dict[str, Found]:
        found = {}
        for tracker in trackers:
            picked = Picked.joined(rounds := pick(tracker, definition))
            clean = selection.without_strays(picked, bool(definition.ends))
            if len(clean.lines) >= FEWEST_STREAMLINES:
                strays = len(picked.lines) - len(clean.lines)
                found[tracker] = Found(clean, tracker, strays, len(rounds))
        return found

    return threads.each(find, definitions)


def common_tracker(finds: Sequence[Collection[str]], trackers: Sequence[str]) -> str | None:
    """The one tracker for bundles that are to be compared, given who found each of them.

    It is the first that finds nearly as many as the best. Trackers differ in a bundle's mean FA by
    as much as a disease does, so their values must never be mixed.
    """
    counts = {tracker: sum(tracker in own for own in finds) for tracker in trackers}
    enough = max(NEARLY_AS_MANY * max(counts.values(), default=0), 1)
    return next((tracker for tracker in trackers if counts[tracker] >= enough), None)


def _draw(search: "_BundleSearch", definition: Definition, seeds: Floats) -> list[Picked]:
    """Random streamlines, until there are plenty or it is plain that there will be too few."""
    rounds: list[Picked] = []
    for draw in range(_ROUNDS):
        chosen = np.random.default_rng(draw).choice(seeds, _ROUND_SEEDS)
        rounds.append(search.pick(definition, chosen, "probabilistic", draw))
        count = sum(len(picked.lines) for picked in rounds)
        if count >= _PLENTY or count < draw:
            break
    return rounds


class _BundleSearch:
    """The index narrows streamlines down by whole voxels; `pick` then decides exactly."""

    def __init__(
        self, field: DirectionField, to_standard: Image, orientations: OrientationField | None
    ) -> None:
        self.orientations = orientations
        self.field, self.to_standard, self.seeds = field, to_standard, field.seeds(SEED_MM)
        standard = np.asfortranarray(sample(to_standard, self.seeds, extend=True))
        homes = np.rint(field.grid.to_voxels(self.seeds)).astype(np.int32)
        flat = np.ravel_multi_index(tuple(homes.T), field.grid.shape)

        @cache
        def voxels(region: Roi) -> Ints:
            return np.unique(flat[selection.holds(region, self.seeds, standard)])

        @cache
        def wholly(region: Roi) -> Bools:
            held = selection.holds(region, self.seeds, standard)
            inside = np.zeros(field.grid.shape, bool)
            inside.reshape(-1)[flat[held]] = True
            inside.reshape(-1)[flat[~held]] = False
            return inside

        self.voxels, self._wholly = voxels, wholly

    def by_fact(self, definitions: Sequence[Definition]) -> dict[Definition, Streamlines]:
        batches = [
            self._candidates(self.field.track(self.seeds[at : at + _BATCH]), definitions)
            for at in range(0, len(self.seeds), _BATCH)
        ]
        return {
            definition: Streamlines.joined([batch[n] for batch in batches])
            for n, definition in enumerate(definitions)
        }

    def by_csd(self, definition: Definition) -> list[Picked]:
        """Rounds of random seeds, until there are plenty or it is plain that there will be none."""
        assert self.orientations is not None
        grid, rounds = self.field.grid, list[Picked]()
        voxels, route = np.argwhere(self._waypoints(definition)), self._route(definition)
        for draw in range(_CSD_ROUNDS if len(voxels) else 0):
            rng = np.random.default_rng(draw)
            chosen = voxels.take(rng.choice(len(voxels), _CSD_SEEDS), axis=0)
            seeds = chosen + rng.uniform(-0.5, 0.5, (_CSD_SEEDS, 3))
            lines = self.orientations.track(grid.to_world(seeds), draw, route)
            rounds.append(selection.pick(lines, definition, self.to_standard))
            count = sum(len(picked.lines) for picked in rounds)
            if count >= _CSD_PLENTY or count < draw - 1:
                break

        return rounds

    def _route(self, definition: Definition) -> Route:
        """It bars only voxels that lie wholly where the bundle must not go."""
        marks, ways = np.zeros(self.field.grid.shape, np.uint32), selection.ways_of(definition)
        regions = list(dict.fromkeys(region for way in ways for region in way))[:_MOST_MARKS]
        bits = {region: (BARRED + 1) << n for n, region in enumerate(regions)}
        for region, bit in bits.items():
            marks.reshape(-1)[self.voxels(region)] |= bit
        for region in definition.exclude:
            marks[self._wholly(region)] |= BARRED
        if definition.midline == "never":
            for side, bit in zip(selection.SIDES, (LEFT, RIGHT), strict=True):
                marks[self._wholly(side)] |= bit
        needed = [sum({bits.get(region, 0) for region in way}) for way in ways]
        return Route(Image(marks, self.field.grid.affine), np.array(needed, np.uint32))

    def waypoint_seeds(self, definition: Definition) -> Floats:
        return self.field.seeds(WAYPOINT_SEED_MM, self._waypoints(definition))

    def _waypoints(self, definition: Definition) -> Bools:
        waypoints = (*definition.include, *definition.instead) or definition.ends
        within = np.zeros(self.field.grid.shape, bool)
        for region in waypoints:
            within.flat[self.voxels(region)] = True
        return within

    def pick(self, definition: Definition, seeds: Floats, tracker: str, draw: int = 0) -> Picked:
        batches = (seeds[at : at + _BATCH] for at in range(0, len(seeds), _BATCH))
        parts = [
            self._candidates(self.field.track(some, tracker, draw), [definition])[0]
            for some in batches
        ]
        return selection.pick(Streamlines.joined(parts), definition, self.to_standard)

    def _candidates(
        self, lines: Streamlines, definitions: Sequence[Definition]
    ) -> list[Streamlines]:
        index = FibreIndex.of(lines, self.field.grid)

        def passes(region: Roi) -> Bools:
            return index.through(self.voxels(region))

        return [lines.subset(selection.reaching(item, passes)) for item in definitions]
