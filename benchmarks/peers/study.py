"""A whole study, against the chain of the peers.

The chain is timed on one person and on 100 permutations, and scaled up. It is given the benefit of
every doubt: its people share the cores without loss, and it tests one side, selects no bundle,
builds no skeleton and draws nothing.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import usage
from benchmarks.measure import Comparison
from benchmarks.peers import cleaning, dipy_stages, mrtrix, permutations, staging, tensor
from benchmarks.peers.tracking import Contest
from benchmarks.usage import Usage
from benchmarks.whole_study import Study
from bidsapp.core.tensor_maps import FA
from bidsapp.inputs.images.nifti import read_mask
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.settings.levels import Scope, Statistics
from bidsapp.settings.simulate import Simulation
from bidsapp.system import threads
from bidsapp.workflows.common import derivatives, standard_space

PEOPLE, _VOLUMES_TIMED = 48, 6
_MASKS = {"vba/desc-whitematter_mask.nii.gz": False, "tbss/desc-skeleton_mask.nii.gz": True}


def run() -> Iterator[Comparison | str]:
    with tempfile.TemporaryDirectory() as name:
        study = Study(Path(name), PEOPLE)
        study.simulate()
        first, misses = study.both_levels(), study.misses_mm()
        chain = {
            stage: took * (PEOPLE / threads.count()) for stage, took in _one_person(study).items()
        } | {"mrclusterstats": _tests(study)}
        told = " and ".join(f"{mm:.0f} mm ({analysis})" for analysis, mm in misses.items())
        yield Comparison(
            f"A study of {PEOPLE} people, {Statistics().permutations:,} permutations",
            "All of the above, timed on a sample",
            sum(first, Usage()),
            sum(chain.values(), Usage()),
            10,
            f"Peaks {told} from the centre of the planted effect",
            max(misses.values()) <= Simulation().effect_radius,
        )
        yield "\nThe chain: " + "; ".join(f"{n} {x.seconds:,.0f} s" for n, x in chain.items())
        yield from study.describe(first)


def _one_person(study: Study) -> dict[str, Usage]:
    files = ScanFiles.finished_in(study.out)[0]
    [fa], target = derivatives.read_maps(files, [FA]), standard_space.registration_target()
    with threads.limited(1), staging.staged(min(study.bids.rglob("*_dwi.nii.gz"))) as folder:
        is_b0 = staging.read(folder)[0].scan.gradients.is_b0
        motion, _ = usage.of_call(dipy_stages.correct_motion, folder, "dwi", _VOLUMES_TIMED)
        return {
            "dwidenoise": mrtrix.run(folder, cleaning.DENOISE),
            "motion_correction": motion * ((~is_b0).sum() / (~is_b0[:_VOLUMES_TIMED]).sum()),
            "dwi2tensor": mrtrix.run(folder, *tensor.COMMANDS),
            "SyN, once": usage.of_call(dipy_stages.register, target, fa.reordered())[0],
            "tckgen": Contest.of(files, folder).run_tckgen(2),
        }


def _tests(study: Study) -> Usage:
    """On the study's own masks, with noise for values."""
    design, total = permutations.design_of(PEOPLE), Usage()
    for name, is_skeleton in _MASKS.items():
        mask = read_mask(study.out / "group/group" / name)
        data = permutations.cohort(mask.data, PEOPLE)
        with permutations.staged_for_mrtrix(data, design, mask) as folder:
            total += permutations.one_mrtrix_permutation(folder, is_skeleton)
    return total * (Statistics().permutations * len(Scope().metrics))
