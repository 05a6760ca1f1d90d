"""The maps of the diffusion tensor, which registration, skeletons and tracking rest on.

Their formulas are in methods/dwi/shape.py.
"""

from functools import partial

from bidsapp.core.metric import Metric, diffusivity

MODEL = "tensor"
_map = partial(Metric, model=MODEL)

FA = _map("fa", "FA", "Fractional anisotropy")
MD = diffusivity("md", "MD", "Mean diffusivity", MODEL)
AD = diffusivity("ad", "AD", "Axial diffusivity", MODEL)
RD = diffusivity("rd", "RD", "Radial diffusivity", MODEL)
EAR = _map("ear", "EAR", "Ellipsoidal area ratio")
TENSOR_METRICS = (
    *(FA, MD, AD, RD, EAR),
    _map("cl", "CL", "Linearity"),
    _map("cp", "CP", "Planarity"),
    _map("cs", "CS", "Sphericity"),
    _map("mo", "MO", "Mode of anisotropy", span=2),
)

# These are written, but not compared between people.
S0 = _map("s0", "S0", "Fitted signal without diffusion weighting", "arbitrary", None)
RESIDUAL = _map("residual", "Residual", "Root-mean-square residual of the fit, over S0")
EVALS = _map("evals", "Eigenvalues", "Eigenvalues in falling order, none below 0", "mm²/s")
V1 = _map("v1", "V1", "First eigenvector, in world (RAS) axes")
V2 = _map("v2", "V2", "Second eigenvector, in world (RAS) axes")
V3 = _map("v3", "V3", "Third eigenvector, in world (RAS) axes")
DEC = _map("dec", "Direction", "FA times the first eigenvector's absolute value, in world axes")
TENSOR = _map("diffusivity", "Tensor", "The tensor in world (RAS) axes: xx xy xz yy yz zz", "mm²/s")
