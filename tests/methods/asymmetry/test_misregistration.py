"""The equations of Mohammadi et al. (2012), each on a case small enough for paper."""

import numpy as np
import pytest

from bidsapp.methods.asymmetry import misregistration as measures
from bidsapp.methods.asymmetry.misregistration import Mismatch

VOXEL_BASED, TBSS = np.array([[1, 1, 1, 0, 0], [0, 0, 1, 1, 0]], bool)


def test_equation_1_is_the_intersection_over_the_union():
    assert measures.overlap_kappa(VOXEL_BASED, TBSS) == 1 / 4
    assert np.isnan(measures.overlap_kappa(*np.zeros((2, 5), bool)))


def test_equation_2_sums_the_variances_of_the_two_sides():
    left = np.array([[0.5, 0.5], [0.1, 0.5], [0.1, 0.1], [0.1, np.nan]])
    right = np.array([[0.5, 0.5], [0.5, 0.5], [0.1, 0.5], [0.1, 0.5]])
    # Masks 1 0 0 0 and 1 1 0 0; then 1 1 0 and 1 1 1 1.
    assert measures.symmetrised_variance(left, right) == pytest.approx([3 / 16 + 1 / 4, 2 / 9])


def test_equations_3_and_5_count_the_ratios_above_the_critical_f():
    ratio = measures.f_ratio(np.array([0.3, 0.5, 0.2, 0, 0.4]), np.array([0.1, 0.1, 0.2, 0.1, 0]))
    critical = measures.critical_f(19)
    assert critical == pytest.approx(2.27, rel=2e-3)
    assert (ratio > critical).tolist() == [True, True, False, False, False]
    assert measures.f_sum(ratio, critical) == pytest.approx((3 + 5) / 3)


def test_equation_4_at_each_threshold():
    first = [[0.55, 0.35, 0.25, 0.9], [0.45, 0.35, 0.1, np.nan]]
    second = [[0.55, 0.25, 0.1, 0.1], [0.55, 0.45, 0.1, 0.1]]
    found = Mismatch.of_sides(np.array([first, second]))
    assert found.kappas() == pytest.approx([1 - 1 / 5, 1 - 1 / 4, 1 - 1 / 3, 1 - 1 / 2])
    assert found.share(np.array([0])) == 1 / 8


def test_equation_6_counts_what_tbss_lacks():
    assert measures.found_alone(VOXEL_BASED, TBSS) == 2


def test_the_mismatch_of_people_is_that_of_all_their_pairs():
    fa = np.random.default_rng(0).uniform(0, 0.7, (5, 30))
    fa[0, :4] = np.nan
    pairs = Mismatch.of_sides(fa[[a, b]] for a in range(5) for b in range(a))
    assert Mismatch.of_people(fa).kappas() == pytest.approx(pairs.kappas())
