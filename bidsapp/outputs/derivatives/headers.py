"""What an image's NIfTI header and its sidecar say of its space and of its values."""

from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.metric import Metric
from bidsapp.core.tensor_maps import DEC, EVALS, TENSOR, V1, V2, V3

SCANNER, MNI = 1, 4  # NIfTI's codes for what an affine leads to; every template lies in MNI space

# The sidecar of a dwimap, as in the BIDS proposal for diffusion models (BEP016).
TENSOR_MAP: dict[str, Any] = {"SkullStripped": True, "Model": {"Description": "Diffusion tensor"}}
_IN_WORLD_AXES = {"EncodingAxis": 3, "Reference": "xyz"}
_ENCODINGS: dict[Metric, dict[str, Any]] = {
    EVALS: {"Type": "scalar", "EncodingAxis": 3},
    DEC: {"Type": "dec", **_IN_WORLD_AXES},
    TENSOR: {"Type": "tensor", "TensorRank": 2, **_IN_WORLD_AXES},
    **{name: {"Type": "unit3vector", **_IN_WORLD_AXES} for name in (V1, V2, V3)},
}


@dataclass(frozen=True)
class Intent:
    """What the values are, by nibabel's name for NIfTI's code."""

    name: str = "none"
    parameters: tuple[float, ...] = ()


NO_INTENT, VECTOR, LABELS = Intent(), Intent("vector"), Intent("label")
P_VALUE, ESTIMATE = Intent("p value"), Intent("estimate")


def statistic_intent(statistic: str, df: Floats, rank: int = 1) -> Intent:
    """For t, F or z. `df` is by tested voxel, and a header has room only for its median."""
    if statistic == "z":
        return Intent("z score")
    typical = float(np.quantile(df, 0.5, method="lower")) if len(df) else 0.0
    return Intent("f test", (rank, typical)) if statistic == "F" else Intent("t test", (typical,))


def map_sidecar(metric: Metric, model_title: str) -> dict[str, Any]:
    about = {"Description": metric.description, "Units": metric.unit or "1"}
    encoding = {"OrientationEncoding": _ENCODINGS[metric]} if metric in _ENCODINGS else {}
    return about | TENSOR_MAP | {"Model": {"Description": model_title}} | encoding


def stored_type(data: Array) -> type:
    """Bytes for a mask, the narrower of int16 and int32 for whole numbers, and else float32."""
    if data.dtype.kind not in "iu":
        return np.uint8 if data.dtype == bool else np.float32
    short = np.iinfo(np.int16)
    fits = data.dtype == np.int16 or (short.min <= data.min() and data.max() <= short.max)
    return np.int16 if fits else np.int32


def nifti_header(
    shape: tuple[int, ...], dtype: type, affine: Floats, *, intent: Intent, space: int
) -> nib.Nifti1Header:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_xyzt_units("mm", "sec")
    header.set_intent(intent.name, intent.parameters)
    header.set_sform(affine, code=space)
    header.set_qform(affine, code=space)
    if not np.allclose(header.get_qform(), affine, atol=0.01):  # a qform cannot hold a shear
        header["qform_code"] = 0
    return header
