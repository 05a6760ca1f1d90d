"""The bundles of a group run's scans: which were found, by which tracker, and their values."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from bidsapp import messages
from bidsapp.bundle import BundleName
from bidsapp.errors import BadDataError
from bidsapp.inputs.files import read_json
from bidsapp.methods.tracts.measures import laterality
from bidsapp.metrics import SIZES
from bidsapp.outputs import bundle_tables
from bidsapp.outputs.bundle_findings import Presence
from bidsapp.outputs.bundle_tables import BundleRow
from bidsapp.outputs.names import sidecar_of
from bidsapp.source import Source
from bidsapp.workflows.study import Study

_USUAL = 0.8  # with a smaller share, who is left for a test of size would depend on the size


@dataclass(frozen=True, eq=False)
class Tracked:
    """`names` are the bundles that were looked for in every scan."""

    study: Study
    names: list[BundleName]
    rows: dict[Source, dict[BundleName, BundleRow]]

    @classmethod
    def read(cls, study: Study) -> "Tracked":
        rows = {
            scan.source: {row.name: row for row in bundle_tables.rows_if_any(scan)}
            for scan in study.scans
        }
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
        sidecars = (read_json(sidecar_of(scan.bundle_stats)) for scan in study.scans)
        if len({str(own.get("Parameters")) for own in sidecars}) > 1:
            messages.warn(
                "tracking-differs",
                "The scans were tracked with different settings, which can pass for a difference "
                "between groups. Run the participant level for everyone with the same ones.",
            )
        return cls(study, names, rows)

    @property
    def pairs(self) -> list[BundleName]:
        return [BundleName(one.name, "both") for one in self.names if one.hemisphere == "L"]

    @cached_property
    def usual_trackers(self) -> dict[BundleName, str | None]:
        found = {
            name: list(filter(None, (own[name].tracker for own in self.rows.values())))
            for name in self.names
        }
        return {
            name: next((one for one in own if own.count(one) >= _USUAL * len(own)), None)
            for name, own in found.items()
        }

    @property
    def ends(self) -> dict[BundleName, tuple[str, str]]:
        """The end regions of the bundles that have profiles."""
        return {
            name: (row.start, row.end)
            for name, row in next(iter(self.rows.values())).items()
            if row.start and row.end and name in self.names and self._is_found(name)
        }

    def value(self, who: Source, name: BundleName, metric: str) -> float:
        """NaN where it is absent. A size counts only from the bundle's usual tracker, for the
        trackers start from other seeds."""
        if metric.endswith("_li"):
            sides = [BundleName(name.name, side) for side in "LR"]
            if (of := metric[:-3]) in SIZES and len({self.usual_trackers[s] for s in sides}) > 1:
                return np.nan
            return float(laterality(*(np.array(self.value(who, side, of)) for side in sides)))
        row = self.rows[who][name]
        value = row.values[metric]
        unlike = metric in SIZES and row.tracker != self.usual_trackers[name]
        return np.nan if value is None or unlike else value

    def presence(self) -> list[Presence]:
        """It warns of what is missing, and of what goes with the groups."""
        groups = {
            level: [s.source for at in np.flatnonzero(own) for s in self.study.members[at].scans]
            for level, own in self.study.axis.split().items()
        }
        table = [self._presence(name, groups) for name in self.names]
        if gaps := [_gaps(row, groups) for row in table if any(row.missing.values())]:
            messages.warn(
                "bundles-missing",
                f"Some scans lack a bundle, and are left out of its tests: {'; '.join(gaps)}.",
            )
        if uneven := [str(row.name) for row in table if _goes_with_group(row)]:
            messages.warn(
                "bundles-uneven",
                f"The groups differ in whether, or by which tracker, these were found: "
                f"{', '.join(uneven)}. That may be the disease itself, and it biases their tests. "
                "To compare, run the participant level with only one of --trackers.",
            )
        scans = len(self.rows)
        if weak := [f"{r.name} ({n} of {scans} scans)" for r in table if (n := _by_chance(r))]:
            messages.warn(
                "bundles-weak",
                f"Only random paths found these bundles: {', '.join(weak)}. That is "
                "weak evidence of a tract, so look at the participants' pictures.",
            )
        return table

    def _is_found(self, name: BundleName) -> bool:
        return any(own[name].tracker for own in self.rows.values())

    def _presence(self, name: BundleName, groups: dict[str, list[Source]]) -> Presence:
        used = {who: own[name].tracker for who, own in self.rows.items()}
        return Presence(
            name,
            {level: Counter(filter(None, map(used.get, own))) for level, own in groups.items()},
            {level: [str(who) for who in own if not used[who]] for level, own in groups.items()},
        )


def _gaps(row: Presence, groups: dict[str, list[Source]]) -> str:
    counts = (f"{len(own)} of {len(groups[level])} {level}" for level, own in row.missing.items())
    return f"{row.name} (missing in {', '.join(counts)})"


def _by_chance(row: Presence) -> int:
    return sum(own.get("probabilistic", 0) for own in row.trackers.values())


def _goes_with_group(row: Presence) -> bool:
    kinds = sorted({kind for own in row.trackers.values() for kind in own})
    counts = np.array(
        [
            [len(row.missing[level]), *(own.get(kind, 0) for kind in kinds)]
            for level, own in row.trackers.items()
        ]
    )
    counts = counts[counts.any(axis=1)][:, counts.any(axis=0)]
    return min(counts.shape) > 1 and scipy.stats.chi2_contingency(counts).pvalue < 0.05
