"""What an analysis found, in the form that tables, records and reports share."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Test:
    """One contrast of one metric in one analysis. `positive` and `aspect` are as in `Contrast`."""

    analysis: str
    contrast: str
    metric: str
    statistic: str
    positive: str
    aspect: str
    inference: str
    alpha: float
    n: int
    df: int | None  # where no one is absent; None if it varies, or the statistic has none
    n_locations: int
    permutations: int
    exhaustive: bool
    smallest_attainable_p: float
    smallest_p: float
    figure: str  # below the output folder

    def row(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "figure"}


@dataclass(frozen=True)
class RegionShare:
    atlas: str
    region: str
    share: float


@dataclass(frozen=True)
class Peak:
    x: float
    y: float
    z: float
    stat: float
    p_fwe: float


@dataclass(frozen=True)
class GroupMean:
    level: str
    n: int
    mean: float | None
    sd: float | None


@dataclass(frozen=True)
class Balance:
    """How a trait is spread over the groups. `summaries` is empty where it is not recorded."""

    trait: str
    column: str
    summaries: dict[str, str]
    n: int
    p: float | None
    differs: bool
    modelled: bool

    def row(self) -> dict[str, Any]:
        summary = " | ".join(f"{level}: {text}" for level, text in self.summaries.items())
        named = {"column_name": self.column, "summary": summary or None}
        return named | {n: getattr(self, n) for n in ("trait", "n", "p", "differs", "modelled")}


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """`p` is the value that --inference decided on; `values` are the participants' means.

    The effect, its 95 % interval and `n` are those at the peak.
    """

    cluster_id: int = 0
    analysis: str
    contrast: str
    metric: str
    direction: str | None
    hemisphere: str
    label: str
    n_voxels: int
    volume_mm3: float
    peak_x: float
    peak_y: float
    peak_z: float
    peak_stat: float
    p_fwe: float
    p: float
    participant_id: str | None = None
    cog_x: float
    cog_y: float
    cog_z: float
    n: int
    effect: float
    ci_low: float | None
    ci_high: float | None
    peaks: tuple[Peak, ...]
    groups: tuple[GroupMean, ...]
    regions: tuple[RegionShare, ...]
    values: dict[str, float | None]
    figure: str | None = None

    @classmethod
    def columns(cls) -> list[str]:
        nested = ("peaks", "groups", "regions", "values", "figure")
        return [name for name in cls.__dataclass_fields__ if name not in nested]

    def row(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.columns()}

    def wide_row(self) -> dict[str, Any]:
        """With the lists too, for a spreadsheet."""
        peaks = (f"({peak.x:g}, {peak.y:g}, {peak.z:g}) {peak.stat:.3g}" for peak in self.peaks)
        regions = (f"{part.atlas}: {part.region} {part.share:.1%}" for part in self.regions)
        row = self.row() | {"local_maxima": "; ".join(peaks), "regions": "; ".join(regions) or None}
        for own in self.groups:
            row |= {f"mean_{own.level}": own.mean, f"sd_{own.level}": own.sd}
        return row

    @property
    def rank(self) -> tuple[float, float]:
        return self.p, -abs(self.peak_stat)


@dataclass(frozen=True)
class Findings:
    """`methods` is the analysis's paragraph for a paper."""

    title: str
    methods: str
    tests: tuple[Test, ...]
    clusters: tuple[Cluster, ...]
