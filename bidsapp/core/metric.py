"""The scalar maps that can be compared between people. Their formulas are in dwi/shape.py."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Metric:
    label: str
    description: str
    unit: str = ""
    span: float = 1.0  # from its lowest possible value to its highest

    @property
    def scale(self) -> float:
        """Reports show values times this, in `shown_unit`. Files and the database never do."""
        return 1000 if self.unit == "mm²/s" else 1

    @property
    def shown_unit(self) -> str:
        return self.unit if self.scale == 1 else f"10⁻³ {self.unit}"

    @property
    def after_number(self) -> str:
        return self.unit if self.scale == 1 else f"× {self.shown_unit}"


_FREE_WATER = 3e-3  # mm²/s at 37 °C; no tissue has a higher diffusivity

METRICS = {
    "fa": Metric("FA", "Fractional anisotropy"),
    "md": Metric("MD", "Mean diffusivity", "mm²/s", _FREE_WATER),
    "ad": Metric("AD", "Axial diffusivity", "mm²/s", _FREE_WATER),
    "rd": Metric("RD", "Radial diffusivity", "mm²/s", _FREE_WATER),
    "ear": Metric("EAR", "Ellipsoidal area ratio"),
    "cl": Metric("CL", "Linearity"),
    "cp": Metric("CP", "Planarity"),
    "cs": Metric("CS", "Sphericity"),
    "mo": Metric("MO", "Mode of anisotropy", span=2),
}
SIZES = {  # of a bundle
    "streamlines": Metric("Streamline count", "Number of streamlines", span=math.inf),
    "volume": Metric("Volume", "Volume", "mm³", math.inf),
    "length": Metric("Length", "Mean length of the streamlines", "mm", math.inf),
}
LATERALITY = {
    f"{name}_li": Metric(
        f"{metric.label} laterality", f"{metric.label} laterality index, (L − R) / (L + R)", span=2
    )
    for name, metric in (METRICS | SIZES).items()
}
MEASURED = (
    METRICS
    | SIZES
    | LATERALITY
    | {"psmd": Metric("PSMD", "Peak width of skeletonised MD", "mm²/s", _FREE_WATER)}
)
