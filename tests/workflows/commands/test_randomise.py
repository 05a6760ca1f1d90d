import itertools
import json

import nibabel as nib
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import ndimage, stats

from bidsapp.cli.main import main
from tests.methods.stats.test_tfce import plain_tfce
from tests.support import LAS, load

GROUPS = np.repeat(np.eye(2), 4, axis=0)
TWO = "-i all -m mask -d d.mat -t d.con"


def write_matrix(path, rows, counted="NumPoints"):
    rows = np.array(rows, float)
    heading = f"/NumWaves\t{rows.shape[1]}\n/{counted}\t{len(rows)}\n/PPheights 1 1\n\n/Matrix"
    np.savetxt(path, rows, "%.6e", header=heading, comments="")


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Four against four, of whom the first are higher in one corner."""
    monkeypatch.chdir(tmp_path)
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(5, 4, 3, 8)), (1, 1, 0, 0)
    )
    noise[:2, :2, :, :4] += 1
    image = nib.Nifti1Image((noise + 3).astype(np.float32), LAS)
    image.set_sform(LAS, "mni")
    image.to_filename("all.nii.gz")
    nib.Nifti1Image(np.ones((5, 4, 3), np.uint8), LAS).to_filename("mask.nii.gz")
    write_matrix("d.mat", GROUPS)
    write_matrix("d.con", [[1, -1], [-1, 1]], "NumContrasts")
    write_matrix("d.fts", [[1, 0]], "NumContrasts")
    return image.get_fdata()


def randomise(flags):
    return main(["randomise", "-o", "o", *flags.split()])


def every_t(data):
    """The observed one first."""
    splits = (np.isin(range(8), first) for first in itertools.combinations(range(8), 4))
    return [stats.ttest_ind(data[..., own], data[..., ~own], axis=-1).statistic for own in splits]


def cluster_totals(t, weights):
    labels, _ = ndimage.label(t > 2, np.ones((3, 3, 3)))
    return np.bincount(labels.ravel(), weights.ravel())[labels] * (labels > 0)


@pytest.mark.parametrize(
    ("flag", "kind", "score"),
    [
        ("-x", "vox", lambda t: t),
        ("-T", "tfce", lambda t: plain_tfce(t, 1, 0.5)),
        ("--T2 -V", "tfce", lambda t: plain_tfce(t, 3, 1)),
        ("-T --tfce_H 1 --tfce_E=2 --tfce_C 18", "tfce", lambda t: plain_tfce(t, 2, 2, 1)),
        ("-c 2", "clustere", lambda t: cluster_totals(t, np.ones_like(t))),
        ("-C 2 -x", "clusterm", lambda t: cluster_totals(t, t)),
    ],
)
def test_maps_hold_one_minus_the_exact_one_sided_p(data, flag, kind, score):
    assert randomise(f"{TWO} {flag} --uncorrp -R -N") == 0
    ts = every_t(data)
    for name, sign in (("tstat1", 1), ("tstat2", -1)):
        np.testing.assert_allclose(load(f"o_{name}.nii.gz"), sign * ts[0], rtol=1e-5)
        scores = np.array([score(sign * t) for t in ts])
        needed = scores[0] - 1e-4 * np.abs(scores[0])
        maxima = scores.max(axis=(1, 2, 3), keepdims=True)
        found = load(f"o_{kind}_corrp_{name}.nii.gz")
        np.testing.assert_allclose(found, (maxima < needed).mean(axis=0), rtol=1e-6)
        found = load(f"o_{kind}_p_{name}.nii.gz")
        np.testing.assert_allclose(found, (scores < needed).mean(axis=0), rtol=1e-6)
        null = np.loadtxt(f"o_{kind}_corrp_{name}.txt")
        np.testing.assert_allclose(np.sort(null), np.sort(maxima.ravel()), rtol=1e-3, atol=1e-4)
        if kind != "vox":
            raw = load(f"o_{kind}_{name}.nii.gz")
            np.testing.assert_allclose(raw, scores[0], rtol=1e-3, atol=1e-4)


def test_clusters_of_an_f_test_are_formed_and_summed_in_f(data):
    assert randomise(f"{TWO} -f d.fts --fonly -F 2 -S 2 -x -R -N") == 0
    fs = np.array(every_t(data)) ** 2
    for kind, weights in (("clustere", np.ones_like(fs)), ("clusterm", fs)):
        scores = np.array(list(map(cluster_totals, fs, weights)))
        expected = (scores.max(axis=(1, 2, 3), keepdims=True) < scores[0] * 0.9999).mean(axis=0)
        np.testing.assert_allclose(load(f"o_{kind}_fstat1.nii.gz"), scores[0], rtol=1e-4)
        np.testing.assert_allclose(load(f"o_{kind}_corrp_fstat1.nii.gz"), expected, rtol=1e-6)
    null = np.loadtxt("o_vox_corrp_fstat1.txt")
    np.testing.assert_allclose(np.sort(null), np.sort(fs.max(axis=(1, 2, 3))), rtol=1e-3)


def test_the_written_permutations_give_the_written_null_and_quiet_prints_nothing(data, capsys):
    assert randomise(f"{TWO} -x -n 20 -P -N --quiet") == 0
    assert capsys.readouterr() == ("", "")
    firsts = np.loadtxt("o_perm_tstat1.txt") <= 4
    ts = [stats.ttest_ind(data[..., own], data[..., ~own], axis=-1).statistic for own in firsts]
    assert len(ts) == 20 and firsts[0].tolist() == [True] * 4 + [False] * 4
    expected = np.max(ts, axis=(1, 2, 3))
    np.testing.assert_allclose(np.loadtxt("o_vox_corrp_tstat1.txt"), expected, rtol=1e-4)


@pytest.mark.parametrize("demean", ["", "-D"])
def test_glm_output_holds_the_estimates_of_the_design_as_it_was_given(data, demean):
    age = np.array([31, 45, 52, 28, 60, 39, 47, 55.0])
    matrix = np.column_stack([GROUPS[:, 0], age, np.ones(8)])
    write_matrix("d.mat", matrix[:, :2] if demean else matrix)
    write_matrix("d.con", [[2, 10] if demean else [2, 10, 0]])
    assert randomise(f"{TWO} {demean} --glm_output") == 0
    fit = sm.OLS(data[1, 1, 1], matrix).fit()
    test = fit.t_test([2, 10, 0])
    expected = {"cope": test.effect[0], "varcope": test.sd[0, 0] ** 2, "sigmasqr": fit.scale}
    for kind, value in (expected | {"pe": fit.params[: 2 if demean else 3]}).items():
        np.testing.assert_allclose(load(f"o_glm_{kind}_tstat1.nii.gz")[1, 1, 1], value, rtol=1e-5)


def test_an_f_test_enhances_its_z_and_fonly_leaves_out_the_rest(data, tmp_path):
    assert randomise(f"{TWO} -f d.fts --fonly -T -n 0 --seed=3") == 0
    fs = np.array(every_t(data)) ** 2
    scores = np.array([plain_tfce(stats.norm.isf(stats.f.sf(f, 1, 6)), 1, 0.5) for f in fs])
    expected = (scores.max(axis=(1, 2, 3), keepdims=True) < scores[0] * 0.9999).mean(axis=0)
    np.testing.assert_allclose(load("o_fstat1.nii.gz"), fs[0], rtol=1e-5)
    np.testing.assert_allclose(load("o_tfce_corrp_fstat1.nii.gz"), expected, rtol=1e-6)
    record = json.loads((tmp_path / "o_record.json").read_text())
    assert record["outputs"] == sorted(path.name for path in tmp_path.glob("o_*.gz"))
    assert len(record["outputs"]) == 2 and record["parameters"]["seed"] == 3
    assert nib.load("o_fstat1.nii.gz").header["sform_code"] == 4


@pytest.mark.parametrize("flags", ["-1", "-d ones -t one"])
def test_a_mean_is_tested_by_sign_flips(data, flags):
    values = (data - 3).astype(np.float32)
    nib.Nifti1Image(values, LAS).to_filename("change.nii")
    write_matrix("ones", np.ones((8, 1)))
    write_matrix("one", [[1]])
    assert randomise(f"-i change {flags} -x") == 0
    signs = itertools.product((1.0, -1.0), repeat=8)
    ts = np.array([stats.ttest_1samp(values * own, 0, axis=-1).statistic for own in signs])
    expected = (ts.max(axis=(1, 2, 3), keepdims=True) < ts[0] - 1e-4 * abs(ts[0])).mean(axis=0)
    np.testing.assert_allclose(load("o_vox_corrp_tstat1.nii.gz"), expected, rtol=1e-6)


def test_demeaning_is_an_intercept_even_where_it_makes_the_columns_dependent(data):
    age = np.array([31, 45, 52, 28, 60, 39, 47, 55.0])
    write_matrix("d.mat", np.column_stack([GROUPS, age]))
    write_matrix("d.con", [[1, -1, 0], [0, 0, 1], [-1, 1, 0]])
    write_matrix("d.fts", [[1, 1, 1]])
    assert randomise(f"{TWO} -f d.fts -D") == 0
    fit = sm.OLS(data[1, 1, 1], np.column_stack([np.ones(8), GROUPS[:, 0], age])).fit()
    ours = [load(f"o_{name}.nii.gz")[1, 1, 1] for name in ("tstat1", "tstat2", "fstat1")]
    np.testing.assert_allclose(ours, [*fit.tvalues[1:], fit.fvalue], rtol=1e-5)


def test_a_paired_design_within_blocks_is_the_paired_test(data):
    write_matrix("d.mat", np.column_stack([GROUPS @ [1, -1], np.tile(np.eye(4), (2, 1))]))
    write_matrix("d.con", [[1, 0, 0, 0, 0]])
    write_matrix("d.grp", [[1], [2], [3], [4]] * 2)
    assert randomise(f"{TWO} -e d.grp -x") == 0
    t = stats.ttest_rel(data[..., :4], data[..., 4:], axis=-1).statistic
    np.testing.assert_allclose(load("o_tstat1.nii.gz"), t, rtol=1e-5)
    assert set(np.unique(load("o_vox_corrp_tstat1.nii.gz") * 16)) <= set(range(16))


def test_a_mask_in_another_axis_order_is_matched_by_its_affine(data):
    mask = np.zeros((5, 4, 3), np.uint8)
    mask[0] = 1
    nib.as_closest_canonical(nib.Nifti1Image(mask, LAS)).to_filename("mask.nii.gz")
    assert randomise(TWO) == 0
    np.testing.assert_array_equal(load("o_tstat1.nii.gz") != 0, mask)


@pytest.mark.parametrize(
    ("flags", "content", "code", "words"),
    [
        (f"{TWO} -v 5", "", 64, "'-v'"),
        (f"{TWO} --permuteBlocks", "", 64, "'--permuteBlocks'"),
        (f"{TWO} --fonly", "", 64, "-f"),
        (f"{TWO} -F 3", "", 64, "need F tests"),
        ("-i all -1 -D", "", 64, "-D removes the mean"),
        ("-i all -d x -t d.con", "1 0\n" * 7, 65, "7 rows, but"),
        ("-i all -d x -t d.con", "/NumPoints 9\n/Matrix\n" + "1 0\n" * 8, 65, "/NumPoints 9"),
        ("-i all -d x -t d.con", "1 n/a\n" * 8, 65, "'n/a'"),
        ("-i all -d d.mat -t x", "1 -1 0", 65, "3 columns, but"),
        ("-i all -d d.mat -t x -D", "1 0", 65, "cannot be estimated"),
        (f"{TWO} -e x", "1\n" * 4 + "2\n" * 4, 65, "leave out -e"),
        ("-i mask -1", "", 65, "has 1 volumes"),
        ("-i none -1", "", 66, "none"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(
    data, tmp_path, capsys, flags, content, code, words
):
    (tmp_path / "x").write_text(content)
    assert randomise(flags) == code
    assert words in capsys.readouterr().err and not list(tmp_path.glob("o_*"))
