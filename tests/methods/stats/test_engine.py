import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm

from bidsapp.errors import BadDataError
from bidsapp.methods.stats import linear, neighbourhood
from bidsapp.methods.stats.coverage import coverage
from bidsapp.methods.stats.engine import Inference, infer
from bidsapp.methods.stats.permutations import draw_permutations
from bidsapp.methods.stats.permuted import PermutedModel
from bidsapp.methods.stats.terms import Factor, build_design
from bidsapp.system import threads
from bidsapp.workflows.inference import summaries


def two_groups(first, second, reference=0, blocks=None, **covariates):
    codes = np.repeat([0, 1], [first, second])
    variables = {"group": Factor(("a", "b"), codes, reference), **covariates}
    return build_design(
        variables, [(), *((n,) for n in variables)], ("group",), blocks=blocks, size=len(codes)
    )


def noise(people, places, seed=0):
    return np.random.default_rng(seed).normal(0.5, 0.05, (people, places)).astype(np.float32)


def run(data, design, method="voxel", permutations=200):
    chain = neighbourhood.volume(np.ones((data.shape[1], 1, 1), bool))
    return infer(data, design, chain, Inference(method, permutations, cluster_p=0.05))


def test_t_and_its_interval_match_statsmodels_also_where_people_are_absent():
    age, data = np.random.default_rng(1).uniform(20, 70, 18), noise(18, 4)
    data[[0, 3, 12], 1] = data[17, 2] = np.nan
    found = run(data, two_groups(8, 10, age=age)).contrasts[0].estimates
    assert found.n.tolist() == [18, 15, 17, 18]
    for place in range(4):
        frame = pd.DataFrame(
            {"y": data[:, place].astype(float), "b": [0] * 8 + [1] * 10, "age": age}
        )
        theirs = smf.ols("y ~ b + age", frame).fit()
        ours = [x[place] for x in (found.effect, found.statistic, found.p, *found.interval())]
        expected = [
            theirs.params["b"],
            theirs.tvalues["b"],
            theirs.pvalues["b"],
            *theirs.conf_int().loc["b"],
        ]
        np.testing.assert_allclose(ours, expected, rtol=1e-8)


@pytest.mark.parametrize("tested", [("group",), ("age",), ("group", "age")])
def test_terms_of_a_model_with_an_interaction_match_statsmodels(tested):
    codes, age = np.repeat([0, 1, 2], [7, 9, 6]), np.random.default_rng(2).uniform(20, 70, 22)
    variables, data = {"group": Factor(("a", "b", "c"), codes), "age": age}, noise(22, 1)
    design = build_design(
        variables, [(), ("group",), ("age",), ("group", "age")], tested, blocks=None, size=22
    )
    frame = pd.DataFrame({"y": data[:, 0].astype(float), "group": codes, "age": age - age.mean()})
    table = anova_lm(smf.ols("y ~ C(group, Sum) * age", frame).fit(), typ=3)
    row = ":".join(tested).replace("group", "C(group, Sum)")
    assert run(data, design).contrasts[0].estimates.p[0] == pytest.approx(
        table["PR(>F)"][row], rel=1e-8
    )


def test_three_groups_give_an_f_test_and_every_pair():
    codes, data = np.repeat([0, 1, 2], 5), noise(15, 1)
    design = build_design(
        {"g": Factor(("left", "none", "right"), codes, 1)},
        [(), ("g",)],
        ("g",),
        blocks=None,
        size=15,
    )
    effects = {r.contrast.name: r.estimates.effect[0] for r in run(data, design).contrasts}
    left, none, right = data.reshape(3, 5).mean(axis=1, dtype=float)
    assert list(effects) == ["gF", "leftVsNone", "rightVsNone", "rightVsLeft"]
    np.testing.assert_allclose(
        list(effects.values())[1:], [left - none, right - none, right - left]
    )


@pytest.mark.parametrize(
    ("t", "df", "p"), [(6.03, 21, 5.5e-6), (2.1416, 18, 0.0462), (2.4838, 17, 0.0237)]
)
def test_published_p_values_come_out(t, df, p):
    assert linear.two_sided_p(np.array(t), df) == pytest.approx(p, rel=0.005)


def test_corrected_p_matches_scipys_exact_permutation_of_the_maximum():
    data = noise(9, 6)
    data[4:, 2] += 0.15

    def largest(first, second):
        return np.abs(stats.ttest_ind(data[first].astype(float), data[second]).statistic).max()

    null = stats.permutation_test(
        (np.arange(4), np.arange(4, 9)), largest, vectorized=False
    ).null_distribution
    results = run(data, two_groups(4, 5))
    t = np.abs(results.contrasts[0].estimates.statistic)
    assert (results.permutations, results.exhaustive) == (126, True)
    np.testing.assert_allclose(results.contrasts[0].p_fwe, (null[:, None] >= t - 1e-5).mean(axis=0))


def test_three_against_three_enumerates_twenty_and_cannot_go_below_a_tenth():
    data = noise(6, 30)
    data[3:] += 1
    results = run(data, two_groups(3, 3), "tfce", 5000)
    assert (results.permutations, results.smallest_p) == (20, 0.1)
    assert results.contrasts[0].p_fwe.min() == 0.1


def test_permutations_stay_within_blocks_and_never_repeat_when_exhaustive():
    blocks = np.array([0, 0, 1, 1, 0, 0, 1, 1])
    for wanted, count in ((1000, 36), (20, 20)):
        orders = draw_permutations(two_groups(4, 4, blocks=blocks), wanted, 0).orders
        assert len(orders) == count and (blocks[orders] == blocks).all()
        assert (np.sort(orders) == np.arange(8)).all() and orders[0].tolist() == list(range(8))
        assert count == 20 or len({tuple(order >= 4) for order in orders}) == 36


def test_a_permuted_statistic_with_absentees_is_freedman_lane_among_those_present():
    age, data = np.random.default_rng(3).uniform(20, 70, 14), noise(14, 2)
    data[[1, 2, 9], 1] = np.nan
    design = two_groups(6, 8, age=age)
    cover, shuffles = coverage(data, design), draw_permutations(design, 25, 0)
    model = PermutedModel.prepare(linear.fit(data, design, design.contrasts[0], cover)[1], cover)
    for order, heights in zip(
        shuffles.orders, model.heights(shuffles.orders, shuffles.signs), strict=True
    ):
        for place, height in enumerate(heights):
            present = np.isfinite(data[:, place])
            rows = order[present]
            while not present[rows].all():
                rows = np.where(present[rows], rows, order[rows])
            frame = pd.DataFrame({"y": data[present, place].astype(float), "age": age[present]})
            frame = pd.DataFrame(
                {"y": smf.ols("y ~ age", frame).fit().resid, "b": 1 * (rows >= 6), "age": age[rows]}
            )
            fitted = smf.ols("y ~ b + age", frame).fit()
            expected = np.sign(fitted.tvalues["b"]) * stats.norm.isf(fitted.pvalues["b"] / 2)
            assert height == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_swapping_the_reference_swaps_the_directions_exactly():
    age, data = np.arange(16.0) % 5, noise(16, 40)
    [one], [other] = (run(data, two_groups(7, 9, ref, age=age), "tfce").contrasts for ref in (0, 1))
    np.testing.assert_array_equal(one.estimates.statistic, -other.estimates.statistic)
    np.testing.assert_array_equal(one.p_fwe, other.p_fwe)


def test_results_do_not_depend_on_the_threads_or_on_the_zero_of_age():
    age, data = np.arange(16.0) % 5, noise(16, 40)
    with threads.limited(1):
        [alone] = run(data, two_groups(7, 9, age=age), "tfce").contrasts
    with threads.limited(3):
        [shifted] = run(data, two_groups(7, 9, age=age + 100), "tfce").contrasts
    np.testing.assert_array_equal(alone.p_fwe, shifted.p_fwe)


def test_constant_and_thinly_covered_places_are_left_out_and_spread_nothing():
    data = noise(12, 5)
    data[:, 0], data[:5, 1], data[:, 2] = 0.3, np.nan, np.nan
    [result] = run(data, two_groups(6, 6), "tfce").contrasts
    assert result.estimates.tested.tolist() == [False, False, False, True, True]
    assert (result.p_fwe[:3] == 1).all() and np.isfinite(result.scores).all()


@pytest.mark.parametrize("method", ["tfce", "cluster-extent", "cluster-mass", "voxel", "fdr"])
def test_a_planted_stretch_is_found_and_little_else(method):
    data = noise(24, 100)
    data[12:, 40:50] += 0.15
    significant = run(data, two_groups(12, 12), method).contrasts[0].significant
    assert significant[40:50].all()
    assert significant.sum() <= 12


def test_dependent_columns_are_refused_by_name():
    site = Factor(("x", "y"), np.repeat([0, 1], 5))
    with pytest.raises(BadDataError, match="'group' and 'site' cannot be told apart"):
        two_groups(5, 5, age=np.arange(10.0) ** 2, site=site)


def test_a_few_absent_values_do_not_halve_the_smallest_p():
    data = np.random.default_rng(0).normal(size=(8, 200)).astype(np.float32)
    data[4:] += 5
    data[0, :20] = np.nan
    results = infer(data, two_groups(4, 4), neighbourhood.chains(1, 200), Inference())
    assert results.contrasts[0].p_fwe.min() == results.smallest_p == pytest.approx(2 / 70)


def test_working_in_the_datas_own_memory_changes_neither_results_nor_data(monkeypatch, tmp_path):
    monkeypatch.setattr(summaries, "_LARGE_BYTES", 0)
    groups = {"group": Factor(("a", "b", "c"), np.repeat([0, 1, 2], 6), 0)}
    design, data = (
        build_design(groups, [(), ("group",)], ("group",), blocks=None, size=18),
        noise(18, 50),
    )
    data[3, :9] = np.nan
    before, expected = data.copy(), run(data, design)
    with summaries.spare_copy(data, tmp_path) as refill:
        apart = neighbourhood.unconnected(50)
        found = infer(data, design, apart, Inference("voxel", 200), refill=refill)
    np.testing.assert_array_equal(data, before)
    for ours, theirs in zip(found.contrasts, expected.contrasts, strict=True):
        np.testing.assert_array_equal(ours.estimates.statistic, theirs.estimates.statistic)
        np.testing.assert_array_equal(ours.p_fwe, theirs.p_fwe)
