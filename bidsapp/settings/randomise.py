"""The settings of voxtract randomise, whose flags are FSL's."""

from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import UsageError
from bidsapp.settings.levels import MAX_PERMUTATIONS
from bidsapp.settings.options import number, option, path

_FILE = {"convert": path, "metavar": "FILE"}
_THRESHOLD = {"convert": number(0.01, 1000), "metavar": "T"}
_F_THRESHOLD = {"convert": number(0.01, 10_000), "metavar": "F"}
_POWER = {"convert": number(0, 10), "metavar": "POWER"}


@dataclass(frozen=True)
class Randomise:
    """The test"""

    input: Path = option(None, "4-D NIfTI image, one volume for each scan.", spelt="-i", **_FILE)
    output: Path = option(
        None, "Start of the outputs' names.", spelt="-o", convert=path, metavar="ROOT"
    )
    mask: Path | None = option(None, "Mask. Default: the voxels that vary.", spelt="-m", **_FILE)
    design: Path | None = option(None, "Design matrix, design.mat.", spelt="-d", **_FILE)
    contrasts: Path | None = option(None, "t contrasts, design.con.", spelt="-t", **_FILE)
    f_tests: Path | None = option(None, "F tests, design.fts.", spelt="-f", **_FILE)
    blocks: Path | None = option(
        None, "Exchange scans only within these blocks, design.grp.", spelt="-e", **_FILE
    )
    permutations: int = option(
        5000,
        "Permutations to try; 0 for all.",
        spelt="-n",
        convert=number(0, MAX_PERMUTATIONS, whole=True),
        metavar="N",
    )
    one_sample: bool = option(
        False, "Flip signs. With no design, this tests the mean against 0.", spelt="-1"
    )
    demean: bool = option(False, "Remove the mean from the data and the design.", spelt="-D")
    tfce: bool = option(False, "TFCE for volumes: H 2, E 0.5, 6 neighbours.", spelt="-T")
    tfce_2d: bool = option(
        False, "TFCE for skeletons: H 2, E 1, 26 neighbours. It wins over -T.", spelt="--T2"
    )
    voxelwise: bool = option(False, "Correct by the largest voxel statistic.", spelt="-x")
    extent_t: float | None = option(
        None, "Correct by the extent of clusters above this t.", spelt="-c", **_THRESHOLD
    )
    mass_t: float | None = option(
        None, "Correct by the mass of clusters above this t.", spelt="-C", **_THRESHOLD
    )
    extent_f: float | None = option(
        None, "Correct by the extent of clusters above this F.", spelt="-F", **_F_THRESHOLD
    )
    mass_f: float | None = option(
        None, "Correct by the mass of clusters above this F.", spelt="-S", **_F_THRESHOLD
    )
    tfce_height: float = option(
        2.0, "H, the power of the height, for -T.", spelt="--tfce_H", **_POWER
    )
    tfce_extent: float = option(
        0.5, "E, the power of the extent, for -T.", spelt="--tfce_E", **_POWER
    )
    tfce_neighbours: str = option(
        "6", "The neighbours of a voxel, for -T.", spelt="--tfce_C", choices=("6", "18", "26")
    )
    f_only: bool = option(False, "Leave out the t tests.", spelt="--fonly")
    uncorrected: bool = option(False, "Write uncorrected maps too.", spelt="--uncorrp")
    raw: bool = option(False, "Write the maps of TFCE, extent and mass too.", spelt="-R")
    permutation_file: bool = option(False, "Write the permutations, one to a line.", spelt="-P")
    null_file: bool = option(False, "Write each permutation's largest score.", spelt="-N")
    glm_output: bool = option(
        False, "Write the model's estimates for each t contrast.", spelt="--glm_output"
    )
    quiet: bool = option(False, "Print only warnings and errors.")
    verbose: bool = option(False, "Changes nothing. TBSS's scripts still give it.", spelt="-V")
    seed: int = option(
        0, "Seed of the permutations.", convert=number(0, 2**32, whole=True), metavar="N"
    )
    nprocs: int | None = option(
        None,
        "CPUs to use. Default: those that the job is allowed.",
        convert=number(1, whole=True),
        metavar="N",
    )

    def __post_init__(self) -> None:
        if not (self.input and self.output):
            fault = "Give the 4-D image with -i, and the outputs' name with -o"
        elif not (self.contrasts if self.design else self.one_sample):
            fault = "Give a design with -d and its contrasts with -t, or else -1"
        elif self.demean and self.one_sample:
            fault = "-D removes the mean that -1 would test. Give only one"
        elif self.f_only and not self.f_tests:
            fault = "--fonly needs F tests. Give them with -f"
        elif (self.extent_f or self.mass_f) and not self.f_tests:
            fault = "-F and -S need F tests. Give them with -f"
        else:
            return
        raise UsageError(f"{fault}. See voxtract randomise --help.")
