from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.stats.qc import neighboring_dwi_correlation

from bidsapp.methods.dwi import coherence
from bidsapp.methods.dwi.neighbours import neighbour_correlation
from tests import planting
from tests.support import degrees_between, shared


@pytest.fixture(scope="module")
def real():
    return planting.read_with_brain(shared("scans/sub-02/dwi/sub-02_dwi.nii.gz"))


@pytest.mark.slow
def test_every_planted_flip_and_swap_is_found_and_its_remedy_undoes_it(real):
    scan, brain = real
    axes, true = scan.grid.axes, scan.gradients.bvecs
    signs = [np.ones(3), *(1 - 2 * np.eye(3))]
    changes = [np.eye(3)[list(rows)] * sign for rows in permutations(range(3)) for sign in signs]
    assert coherence.check(scan, brain, axes).remedy is None
    for change in changes[1:]:
        wrong = true @ axes @ change @ axes.T
        planted = replace(scan, gradients=replace(scan.gradients, bvecs=wrong))
        verdict = coherence.check(planted, brain, axes)
        assert verdict.given < 0.98 < verdict.best
        weighted = ~scan.gradients.is_b0
        fixed = verdict.remedy.applied(wrong, axes)
        assert degrees_between(fixed[weighted], true[weighted]).max() < 0.1


@pytest.mark.slow
def test_of_all_real_runs_only_the_two_wrong_ones_are_flagged():
    flagged = set()
    for path in [*shared("scans").rglob("*_dwi.nii.gz"), *shared("retest").rglob("*_dwi.nii.gz")]:
        scan, brain = planting.read_with_brain(path)
        if coherence.check(scan, brain, scan.grid.axes).remedy:
            flagged.add(path.name.removesuffix("_dwi.nii.gz"))
    assert flagged == {"sub-01_ses-sagittal", "sub-06_dir-AP"}


def test_neighbour_correlation_matches_dipy(real):
    scan, brain = real
    table = gradient_table(scan.gradients.bvals, bvecs=scan.gradients.bvecs)
    theirs = neighboring_dwi_correlation(scan.image.data, table, mask=brain.data)
    assert neighbour_correlation(scan, brain.data) == pytest.approx(theirs, rel=1e-5)
