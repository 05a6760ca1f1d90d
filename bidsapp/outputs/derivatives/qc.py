"""The columns of a scan's QC row, and the values that raise a flag."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from bidsapp.errors import BadDataError
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.outputs.derivatives.writer import Writer

Values = dict[str, float]
_OUTLYING_Z, _FEWEST_SCANS = 3.5, 5


@dataclass(frozen=True)
class Measure:
    """A scan stands out from its cohort on the side of `unusual`'s sign. The cohort's spread is
    taken to be at least that large, so that a very even cohort has no outliers by trifles."""

    label: str
    description: str
    low: float = -math.inf
    high: float = math.inf
    unusual: float = 0

    def flags(self, value: float) -> bool:
        return value < self.low or value > self.high

    @property
    def expected(self) -> str:
        if self.low > -math.inf:
            return f"{self.low:g} to {self.high:g}" if self.high < math.inf else f"≥ {self.low:g}"
        return f"≤ {self.high:g}" if self.high < math.inf else ""


MEASURES = {
    "volumes_in": Measure("Volumes in", "Volumes in all of the session's runs."),
    "volumes_used": Measure("Volumes used", "Volumes in the tensor fit."),
    "volumes_dropped": Measure(
        "Volumes not used", "Left out of the tensor fit; the notes say why."
    ),
    "max_b": Measure("Highest b", "The highest b-value in the tensor fit, in s/mm²."),
    "voxel_volume_mm3": Measure("Voxel (mm³)", "The volume of one voxel."),
    "non_finite_values": Measure(
        "NaN values", "NaN or infinite values that were replaced.", high=0
    ),
    "gradient_check": Measure(
        "Gradient check",
        "Fibre coherence with the b-vectors as given or fixed, over the best with their axes "
        "flipped or swapped. The lowest of the runs, even one that then gave only its b0s.",
        low=0.98,
    ),
    "mean_fd": Measure(
        "Mean FD (mm)",
        "Mean head displacement from one volume to the next, in mm.",
        high=2,
        unusual=0.15,
    ),
    "max_fd": Measure("Max FD (mm)", "The largest such displacement, in mm.", high=6, unusual=0.5),
    "num_bad_slices": Measure(
        "Bad slices", "Slices that had lost signal, and were replaced.", unusual=3
    ),
    "bad_slices_percent": Measure("Bad slices (%)", "Their share of all slices.", high=5),
    "neighbor_corr": Measure(
        "Neighbour r",
        "Mean correlation, in the brain, of each volume with that of the nearest gradient.",
        low=0.4,
        unusual=-0.02,
    ),
    "snr": Measure(
        "SNR",
        "The first run's median b0 in the brain, over its noise as MP-PCA finds it.",
        low=8,
        unusual=-2,
    ),
    "distortion_left_percent": Measure(
        "Distortion left (%)",
        "The squared difference between the two directions' b0s, after unwarping over before.",
        high=50,
    ),
    "brain_volume_ml": Measure("Brain (ml)", "The volume of the brain mask.", 550, 2100),
    "mean_fa": Measure("Mean FA", "Mean FA in the brain mask.", 0.1, 0.45),
    "median_md": Measure("Median MD", "Median MD in the brain mask, in mm²/s.", 0.0004, 0.0015),
    "tensor_residual": Measure(
        "Fit residual",
        "Median root-mean-square residual of the tensor fit, as a share of S0.",
        unusual=0.002,
    ),
    "implausible_percent": Measure(
        "Implausible (%)",
        "Brain voxels with a negative eigenvalue, a negative signal, or a mean "
        "diffusion-weighted signal above the b0's.",
        high=10,
        unusual=0.5,
    ),
    "brain_coverage": Measure(
        "Coverage",
        "The share of the standard brain that the brain mask covers.",
        low=0.85,
        unusual=-0.02,
    ),
    "registration_similarity": Measure(
        "Registration r",
        "Correlation of the registered FA with the target.",
        low=0.5,
        unusual=-0.015,
    ),
    "min_jacobian": Measure(
        "Least Jacobian", "The warp's strongest compression of volume in the brain.", low=0.01
    ),
    "folded_voxels": Measure("Folded voxels", "Brain voxels where the warp folds.", high=0),
    "signal_drift_percent": Measure(
        "Drift (%)",
        "The largest change of the b0's brightness within a run, where the b0s span it.",
        -15,
        15,
    ),
    "deep_brain_lost_ml": Measure(
        "Deep brain lost (ml)",
        "Tissue over 15 mm inside the standard brain that was in view, but is not in the mask.",
        high=10,
    ),
    "head_rotation_deg": Measure(
        "Head rotation (°)",
        "How far the header lays the head from upright and facing forwards. Past the limit, the "
        "header is most likely wrong, and left and right are in doubt.",
        high=70,
    ),
    "snr_highest_shell": Measure(
        "SNR, highest shell",
        "The brain's median signal in the highest shell of the kurtosis fit, over the noise. Below "
        "the limit, the noise floor raises MK by about a tenth or more.",
        low=4,
        unusual=-0.5,
    ),
    "kurtosis_constrained_percent": Measure(
        "Kurtosis constrained (%)",
        "Brain voxels whose plain fit had a negative kurtosis, or next to no diffusivity, in some "
        "direction.",
        unusual=3,
    ),
    "kurtosis_implausible_percent": Measure(
        "Kurtosis implausible (%)",
        "Brain voxels that have no kurtosis, as it was higher than that of any tissue.",
        high=5,
        unusual=0.3,
    ),
    "freewater_implausible_percent": Measure(
        "Free water implausible (%)",
        "Brain voxels that have no tissue FA or MD, as their tensor was that of no tissue.",
        high=5,
        unusual=0.3,
    ),
    "fieldmap_gain_percent": Measure(
        "Field map gain (%)",
        "How much more the scan resembles the field map's anatomy once it is unwarped. Below the "
        "limit the field map makes it worse, and is not applied.",
        low=-3,
    ),
    "lesion_ml": Measure("Lesion (ml)", "The volume of the lesion masks, as they were drawn."),
    "cavity_ml": Measure(
        "Cavity (ml)",
        "The largest space of fluid that has tissue opposite it, and no lesion mask.",
        high=8,
    ),
    "ventricles_ml": Measure(
        "Ventricles (ml)",
        "Fluid in and beside the lateral ventricles. Registration was tried up to the limit.",
        high=100,
    ),
    "head_size_percent": Measure(
        "Head size (%)",
        "The brain's length, width and height, beside a usual adult's. Registration was tried "
        "within the limits.",
        75,
        120,
    ),
}


def write_row(out: Writer, files: ScanFiles, values: Values) -> None:
    descriptions = {
        name: {"Description": measure.description} for name, measure in MEASURES.items()
    }
    out.json(sidecar_of(files.qc), descriptions)
    ids = {"participant_id": files.id.participant_id, "session_id": files.id.session_id}
    out.table(files.qc, [*ids, *MEASURES], [{**ids, **values}])


def read_row(path: Path) -> Values:
    try:
        header, row = (line.split("\t") for line in path.read_text("utf-8").splitlines())
        cells = zip(header, row, strict=True)
        return {name: float(cell) for name, cell in cells if name in MEASURES and cell != "n/a"}
    except ValueError as error:
        raise BadDataError(f"{path} is damaged. Run the participant level again.") from error


def flagged(values: Values) -> list[str]:
    """Each flagged measure in words."""
    return [
        f"{measure.label} is {values[name]:.4g} (expected {measure.expected})"
        for name, measure in MEASURES.items()
        if name in values and measure.flags(values[name])
    ]


def outliers(rows: Mapping[str, Values]) -> dict[str, dict[str, float]]:
    """For each scan, the measures in which it is much worse than the rest, with their medians."""
    found: dict[str, dict[str, float]] = {who: {} for who in rows}
    for name, measure in MEASURES.items():
        values = {who: row[name] for who, row in rows.items() if name in row}
        for who, middle in standing_out(values, measure.unusual).items():
            found[who][name] = middle
    return found


def standing_out(values: Mapping[str, float], unusual: float) -> dict[str, float]:
    """Those who are far from the rest, each with the median. `unusual` is as in `Measure`."""
    if not unusual or len(values) < _FEWEST_SCANS:
        return {}
    middle = median(values.values())
    spread = 1.4826 * median(abs(value - middle) for value in values.values())
    unit = math.copysign(max(spread, abs(unusual)), unusual)
    return {who: middle for who, value in values.items() if (value - middle) / unit > _OUTLYING_Z}
