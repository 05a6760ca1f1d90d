"""The bundles of a group run's scans: which were found, by which tracker, and their values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.bundle import NODES, BundleName
from bidsapp.core.metric import Metric
from bidsapp.core.scan_id import ScanId
from bidsapp.errors import BadDataError
from bidsapp.methods.tracts.measures import laterality
from bidsapp.methods.tracts.search import NEARLY_AS_MANY, common_tracker
from bidsapp.outputs.bundle_findings import TRACKER_NAMES, Presence
from bidsapp.outputs.derivatives import bundle_tables
from bidsapp.outputs.derivatives.bundle_tables import BundleRow
from bidsapp.outputs.derivatives.names import SPACE, sidecar_of
from bidsapp.settings.levels import TRACKERS
from bidsapp.workflows.common.processed import ProcessedScan
from bidsapp.workflows.design.processing_balance import goes_with_tested
from bidsapp.workflows.design.study import Study


@dataclass(frozen=True, eq=False)
class Tracked:
    """`names` are the bundles that were looked for in every scan.

    Each has one tracker, for all scans and both sides. Where that missed it, a row is empty.
    """

    study: Study
    names: list[BundleName]
    rows: dict[ScanId, dict[BundleName, BundleRow]]
    trackers: dict[BundleName, str | None]

    @classmethod
    def read(cls, study: Study) -> "Tracked":
        rows = {scan.id: {row.name: row for row in scan.bundles} for scan in study.scans}
        names = []
        for name in dict.fromkeys(name for own in rows.values() for name in own):
            by_digest = {own[name].definition: who for who, own in rows.items() if name in own}
            if len(by_digest) > 1:
                first, second, *_ = by_digest.values()
                raise BadDataError(
                    f"The bundle {name.name} is defined otherwise in {first} than in {second}. "
                    "Run the participant level for everyone with the same --bundles."
                )
            if lacking := [str(who) for who, own in rows.items() if name not in own]:
                messages.warn(
                    "bundle-unsought",
                    f"The bundle {name.name} is left out, as it was not looked for in "
                    f"{messages.listed(lacking)}. Run everyone with the same --bundles.",
                )
            else:
                names.append(name)
        settings = [s.sidecar(s.bundle_stats).get("Parameters", {}) for s in study.scans]
        if len({*map(str, settings)}) > 1:
            messages.warn(
                "tracking-differs",
                "The scans were tracked with different settings, which can pass for a difference "
                "between groups. Run the participant level for everyone with the same ones.",
            )
        order = list(dict.fromkeys([*settings[0].get("trackers", ()), *TRACKERS]))
        _warn_of_lone_trackers(study.scans, settings)
        return cls(study, names, *_by_one_tracker(study.scans, rows, names, order))

    @property
    def pairs(self) -> list[BundleName]:
        return [BundleName(one.name, "both") for one in self.names if one.hemisphere == "L"]

    @property
    def ends(self) -> dict[BundleName, tuple[str, str]]:
        """The end regions of the bundles that have profiles."""
        return {
            name: (row.start, row.end)
            for name, row in next(iter(self.rows.values())).items()
            if row.start and row.end and self.trackers[name]
        }

    @property
    def methods(self) -> str:
        by_tracker: dict[str, dict[str, None]] = {}
        for name, tracker in self.trackers.items():
            if tracker:
                by_tracker.setdefault(tracker, {})[str(BundleName(name.name, "both"))] = None
        told = "; ".join(
            f"{TRACKER_NAMES[t]} for the {', '.join(own)}" for t, own in by_tracker.items()
        )
        return (
            "Each bundle was taken from one tracker for all scans and both sides, without regard "
            f"to the model: the first that found it at least {NEARLY_AS_MANY:.0%} as often as any "
            f"other{f' ({told})' if told else ''}."
        )

    def files(self, spaces: Sequence[str | None] = (SPACE,)) -> list[Path]:
        """All that the values and masks are read from."""
        paths = []
        for scan in self.study.scans:
            paths += [
                *filter(Path.is_file, bundle_tables.table_paths(scan)),
                sidecar_of(scan.bundle_stats),
            ]
            found = (name for name, row in self.rows[scan.id].items() if row.tracker)
            paths += [self.mask(scan, name, space) for name in found for space in spaces]
        return paths

    def mask(self, scan: ProcessedScan, name: BundleName, space: str | None = SPACE) -> Path:
        return scan.tract_mask(name, space, self.rows[scan.id][name].desc)

    def profiles(self, metrics: Sequence[Metric], scan: ProcessedScan) -> Floats:
        """(metrics, nodes of all the bundles of `ends`), with NaN where one is absent."""
        own = bundle_tables.read_profiles(scan, self.rows[scan.id].values(), metrics)
        absent = np.full((len(metrics), NODES), np.nan)
        return np.hstack([own.get(name, absent) for name in self.ends])

    def value(self, who: ScanId, name: BundleName, metric: Metric) -> float:
        """NaN where it is absent."""
        if metric.sides_of:
            sides = (self._value(who, BundleName(name.name, x), metric.sides_of) for x in "LR")
            return float(laterality(*map(np.array, sides)))
        return self._value(who, name, metric.name)

    def presence(self) -> list[Presence]:
        """It warns of what is missing, and of what goes with the tested term."""
        groups = {
            level: [s.id for at in np.flatnonzero(own) for s in self.study.participants[at].scans]
            for level, own in self.study.axis.split().items()
        }
        table = [self._presence(name, groups) for name in self.names]
        if gaps := [_gaps(row, groups) for row in table if any(row.missing.values())]:
            messages.warn(
                "bundles-missing",
                f"Some scans lack a bundle, and are left out of its tests: {'; '.join(gaps)}.",
            )
        if uneven := [str(name) for name in self.names if self._is_uneven(name)]:
            messages.warn(
                "bundles-uneven",
                f"Whether these were found goes with '{self.study.axis.label}': "
                f"{', '.join(uneven)}. That may be the disease itself, and it biases their tests.",
            )
        by_chance = [str(name) for name, its in self.trackers.items() if its == "probabilistic"]
        if by_chance:
            messages.warn(
                "bundles-weak",
                f"These bundles come from random paths, in everyone: {', '.join(by_chance)}. That "
                "is weak evidence of a tract, so look at the participants' pictures.",
            )
        return table

    def _value(self, who: ScanId, name: BundleName, column: str) -> float:
        value = self.rows[who][name].values[column]
        return np.nan if value is None else value

    def _is_uneven(self, name: BundleName) -> bool:
        found = (
            all(self.rows[scan.id][name].tracker for scan in participant.scans)
            for participant in self.study.participants
        )
        return goes_with_tested(self.study, list(map(str, found)))

    def _presence(self, name: BundleName, groups: dict[str, list[ScanId]]) -> Presence:
        missing = {
            level: [str(who) for who in own if not self.rows[who][name].tracker]
            for level, own in groups.items()
        }
        found = {level: len(own) - len(missing[level]) for level, own in groups.items()}
        return Presence(name, self.trackers[name], found, missing)


Rows = dict[ScanId, dict[BundleName, BundleRow]]


def _by_one_tracker(
    scans: Sequence[ProcessedScan], shown: Rows, names: Sequence[BundleName], order: Sequence[str]
) -> tuple[Rows, dict[BundleName, str | None]]:
    finds: dict[tuple[ScanId, BundleName], dict[str, BundleRow]] = {}
    for scan in scans:
        for row in (*scan.bundles, *scan.other_bundles):
            finds.setdefault((scan.id, row.name), {}).update(
                {row.tracker: row} if row.tracker else {}
            )
    trackers = {
        name: common_tracker([own for (_, of), own in finds.items() if of.name == name.name], order)
        for name in names
    }

    def row_of(who: ScanId, name: BundleName) -> BundleRow:
        empty = replace(
            shown[who][name], tracker=None, values=dict.fromkeys(shown[who][name].values)
        )
        return finds[who, name].get(trackers[name] or "", empty)

    return {who: {name: row_of(who, name) for name in names} for who in shown}, trackers


def _warn_of_lone_trackers(scans: Sequence[ProcessedScan], settings: Sequence[dict]) -> None:
    if earlier := [
        str(scan.id)
        for scan, own in zip(scans, settings, strict=True)
        if len(own.get("trackers", ())) > 1 and not scan.tracker_stats.is_file()
    ]:
        messages.warn(
            "trackers-incomplete",
            f"An earlier voxtract kept only one tracker's result for each bundle of "
            f"{messages.listed(earlier)}. Where that is not the tracker of the test, the bundle is "
            "absent. Run the participant level again to have them all.",
        )


def _gaps(row: Presence, groups: dict[str, list[ScanId]]) -> str:
    counts = (f"{len(own)} of {len(groups[level])} {level}" for level, own in row.missing.items())
    return f"{row.name} (missing in {', '.join(counts)})"
