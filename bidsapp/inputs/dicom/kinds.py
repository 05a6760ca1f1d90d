"""What a series is: first by its tags, and then by its converted images."""

import re
from dataclasses import dataclass

import numpy as np

from bidsapp.core.gradients import GradientTable
from bidsapp.errors import BadDataError
from bidsapp.inputs.bids.scans import B0_BRIGHTNESS
from bidsapp.inputs.dicom.converter import Converted
from bidsapp.inputs.dicom.survey import Series, Visit
from bidsapp.inputs.images.gradient_files import read_gradients
from bidsapp.inputs.images.nifti import NiftiFile, open_nifti

_MAPS = {
    "ADC": "ADC",
    "EADC": "ADC",
    "EXP": "exponential ADC",
    "TRACEW": "trace",
    "ISOTROPIC": "trace",
    "FA": "FA",
    "COLFA": "FA",
    "DIFFUSION_ANISO": "FA",
    "TENSOR": "tensor",
    "TENSOR_B0": "b0",
    "CALC_BVALUE": "computed b-value",
}
_NAMED_DIFFUSION = re.compile(r"dti|dwi|dki|dmri|diff|hardi|tensor|topup|(?<![a-z])b0", re.I)
_NAMED_FMRI = re.compile(r"func|bold|fmri|rest", re.I)
_NAMED_REVERSE = re.compile(r"rev|flip|invert|blip.?down|topup", re.I)
_WAYS = (("LR", "RL"), ("PA", "AP"), ("IS", "SI"))  # along each world axis, and against it
STRIPPED = (
    "it looks like a diffusion scan, but its tags give no directions. An anonymiser may have "
    "removed them: export it again, and keep the private tags"
)
OPPOSITES = {a: b for pair in (*_WAYS, ("fwd", "rev")) for a, b in (pair, pair[::-1])}


@dataclass(frozen=True, eq=False)
class Content:
    """`direction` is the label for dir-. It is signed where the tags gave it, and not the name."""

    series: Series
    converted: Converted
    gradients: GradientTable
    direction: str | None
    is_signed: bool

    @property
    def is_scan(self) -> bool:
        return self.gradients.independent_directions == 6

    @property
    def lacks_directions(self) -> bool:
        """It is long enough for a tensor. Only a run of many b0s looks the same."""
        is_long = len(self.gradients) > 6 and _may_be_diffusion(self.series)
        return is_long and self.gradients.independent_directions < 2

    @property
    def is_diffusion(self) -> bool:
        return any(tags.is_diffusion for tags in self.series.files)


def reason_to_skip(series: Series, visit: Visit) -> str | None:
    """None if it may be a diffusion scan, or a reference for one."""
    first = series.first
    if not first.is_mr_image:
        return "it holds no MR image"
    # Philips puts a computed image into the series of the scan, so every file must be one.
    if all(tags.image_type & _MAPS.keys() for tags in series.files):
        return f"it is a scanner-made {_MAPS[min(first.image_type & _MAPS.keys())]} map"
    if all(tags.image_type & {"P", "PHASE"} for tags in series.files):
        return "it holds phase images"
    if "sbref" in first.description.lower():
        return "it is a single-band reference"
    if not _may_be_diffusion(series) and (
        not first.is_spin_echo_epi or _NAMED_FMRI.search(first.description)
    ):
        return "it is no diffusion scan"
    if _is_derived(series) and any(
        _may_be_diffusion(other)
        and not _is_derived(other)
        and ("SECONDARY" in first.image_type or other.first.protocol in first.protocol)
        for other in visit.series
    ):
        return "the scanner made it from another series"
    return None


def examine(series: Series, converted: Converted) -> Content:
    """A `BadDataError` gives the reason as a clause."""
    run, file = converted.run, open_nifti(converted.run.image)
    gradients = GradientTable.b0s(file.volumes)
    if run.bval.exists() and run.bvec.exists():
        gradients = read_gradients(run.bval, run.bvec, file, "ignore")
    content = Content(series, converted, gradients, *_direction(series, converted, file))
    if content.lacks_directions and _darker_volumes(file) >= 6:
        raise BadDataError(STRIPPED)
    return content


def _may_be_diffusion(series: Series) -> bool:
    named = _NAMED_DIFFUSION.search(series.first.description)
    return series.first.is_mr_image and bool(named or any(t.is_diffusion for t in series.files))


def _is_derived(series: Series) -> bool:
    return all("DERIVED" in tags.image_type for tags in series.files)


def _darker_volumes(file: NiftiFile) -> int:
    first = next(file.each_volume())
    head = first > first.mean()
    brightness = np.array([volume[head].sum() for volume in file.each_volume()])
    return int((brightness < B0_BRIGHTNESS * brightness.max()).sum())


def _direction(series: Series, converted: Converted, file: NiftiFile) -> tuple[str | None, bool]:
    signed = converted.sidecar.get("PhaseEncodingDirection")
    code = signed or converted.sidecar.get("PhaseEncodingAxis")
    ways = [way for pair in _WAYS for way in pair]
    if code and code[0] in "ijk":
        along = file.grid.axes[:, "ijk".index(code[0])] * (-1 if code.endswith("-") else 1)
        axis = int(np.abs(along).argmax())
        if signed:
            return _WAYS[axis][int(along[axis] < 0)], True
        ways = list(_WAYS[axis])
    name = series.first.description
    named = [w for w in ways if re.search(rf"(?<![a-z]){w[0]}[->]*{w[1]}(?![a-z])", name, re.I)]
    if len(named) == 1:
        return named[0], False
    return "rev" if _NAMED_REVERSE.search(name) else None, False
