"""The scalar maps that can be compared between people. Their formulas are in dwi/shape.py."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Metric:
    label: str
    description: str
    unit: str = ""


METRICS = {
    "fa": Metric("FA", "Fractional anisotropy"),
    "md": Metric("MD", "Mean diffusivity", "mm²/s"),
    "ad": Metric("AD", "Axial diffusivity", "mm²/s"),
    "rd": Metric("RD", "Radial diffusivity", "mm²/s"),
    "ear": Metric("EAR", "Ellipsoidal area ratio"),
    "cl": Metric("CL", "Linearity"),
    "cp": Metric("CP", "Planarity"),
    "cs": Metric("CS", "Sphericity"),
    "mo": Metric("MO", "Mode of anisotropy"),
}
SIZES = {  # of a bundle
    "streamlines": Metric("Streamline count", "Number of streamlines"),
    "volume": Metric("Volume", "Volume", "mm³"),
    "length": Metric("Length", "Mean length of the streamlines", "mm"),
}
LATERALITY = {
    f"{name}_li": Metric(
        f"{metric.label} laterality", f"Laterality index of {metric.label}, (L − R) / (L + R)"
    )
    for name, metric in (METRICS | SIZES).items()
}
MEASURED = (
    METRICS
    | SIZES
    | LATERALITY
    | {"psmd": Metric("PSMD", "Peak width of skeletonised MD", "mm²/s")}
)
