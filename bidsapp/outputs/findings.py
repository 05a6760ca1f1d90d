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
    df: int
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


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """`p` is the value that --inference decided on; `values` are the participants' means."""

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
    regions: tuple[RegionShare, ...]
    values: dict[str, float | None]
    figure: str | None = None

    @classmethod
    def columns(cls) -> list[str]:
        return [n for n in cls.__dataclass_fields__ if n not in ("regions", "values", "figure")]

    def row(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.columns()}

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
