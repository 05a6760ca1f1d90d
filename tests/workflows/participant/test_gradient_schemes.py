"""Any gradient table: each volume counts at its own b-value and echo time."""

import json
from dataclasses import replace

import numpy as np
import pytest

from bidsapp.core import tensor_maps
from bidsapp.core.tensor_maps import FA, MD
from bidsapp.errors import BadDataError
from bidsapp.outputs.derivatives.names import sidecar_of
from tests.support import EVALS, Ball, fit_only, read_tsv, told, value_at

LEFT = (-20, 0, 0)
TWO_SHELLS = [0] + [300] * 6 + [1100] * 18


def assert_true_tensor(files, rtol=1e-4):
    np.testing.assert_allclose(value_at(files.native(tensor_maps.EVALS), LEFT), EVALS, rtol=rtol)


def sidecar(path):
    return json.loads(sidecar_of(path).read_text())


def test_a_low_b_with_a_direction_is_fitted_as_stated(tmp_path):
    Ball.make([56, 64] + [1000] * 12).write(tmp_path / "bids")
    assert_true_tensor(fit_only(tmp_path / "bids", tmp_path / "out")[0])


def test_graded_b_values_lose_no_slice_and_are_described_as_a_range(tmp_path):
    bvals = np.random.default_rng(0).permutation(np.arange(2, 29) * 50)
    Ball.make([0, *bvals]).write(tmp_path / "bids")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out", corrections="outliers")
    assert values["num_bad_slices"] == 0
    assert "b = 0, 100 to 1400 s/mm²" in sidecar(files.native(FA))["Methods"]
    assert_true_tensor(files)


def with_short_vectors(bids, true_bvals, stated):
    ball = Ball.make(true_bvals)
    lengths = np.sqrt(ball.bvals / ball.bvals.max())[:, None]
    replace(ball, bvals=np.array(stated), world_bvecs=ball.world_bvecs * lengths).write(bids)


@pytest.mark.parametrize(
    ("stated", "words"),
    [(TWO_SHELLS, "right as they stand"), ([0] + [1100] * 24, "multiplied by the squared length")],
)
def test_the_signal_tells_what_short_vectors_mean(tmp_path, logged, stated, words):
    with_short_vectors(tmp_path / "bids", TWO_SHELLS, stated)
    assert_true_tensor(fit_only(tmp_path / "bids", tmp_path / "out")[0])
    assert words in told(logged, "short-bvecs")


def test_a_refusal_advises_the_right_reading_and_a_wrong_one_is_doubted(tmp_path, logged):
    with_short_vectors(tmp_path / "bids", TWO_SHELLS, TWO_SHELLS)
    with pytest.raises(BadDataError, match=r"give --short-bvecs ignore\.$"):
        fit_only(tmp_path / "bids", tmp_path / "out", short_bvecs="refuse")
    fit_only(tmp_path / "bids", tmp_path / "out", short_bvecs="scale")
    assert "gives wrong diffusivities" in told(logged, "short-bvecs-doubted")
    assert "falls below 100" in told(logged, "scaled-to-b0")


@pytest.mark.parametrize(
    ("bvals", "power"), [([0] + [1000] * 12 + [0], 1), (([0] + [1000] * 4) * 4 + [0], 2)]
)
def test_drift_is_measured_and_removed_where_the_b0s_span_the_scan(tmp_path, bvals, power):
    ball, gains = Ball.make(bvals), 1 - 0.1 * np.linspace(0, 1, len(bvals)) ** power
    replace(ball, data=ball.data * gains).write(tmp_path / "bids")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out", corrections="drift")
    assert values["signal_drift_percent"] == pytest.approx(-10, rel=1e-3)
    found = [float(row["drift"]) for row in read_tsv(files.confounds)]
    np.testing.assert_allclose(found, gains, rtol=1e-4)
    assert_true_tensor(files, 1e-3)


def test_drift_is_skipped_with_its_reason_where_they_do_not(tmp_path, logged):
    Ball.make([0] * 4 + [1000] * 12).write(tmp_path / "bids")
    files, values = fit_only(tmp_path / "bids", tmp_path / "out", corrections="drift")
    assert "do not span it" in told(logged, "drift-skipped")
    assert "signal_drift_percent" not in values and not sidecar(files.preprocessed)["Corrections"]


@pytest.mark.parametrize(("high_b", "used"), [(2000, 13), (1400, 28)])
def test_a_volume_is_fitted_against_the_b0s_of_its_own_echo_time(tmp_path, high_b, used):
    """The two halves of the head fade at different rates, so no one gain can match the runs."""
    Ball.make().write(tmp_path / "bids", "sub-01_acq-a", EchoTime=0.08)
    late = Ball.make([0] * 3 + [high_b] * 12)
    late.data *= np.where(np.arange(31) > 15, 0.6, 0.9)[:, None, None, None]
    late.write(tmp_path / "bids", "sub-01_acq-b", EchoTime=0.105)
    files, values = fit_only(tmp_path / "bids", tmp_path / "out")
    assert values["volumes_used"] == used
    assert_true_tensor(files)
    assert value_at(files.native(MD), (20, 0, 0)) == pytest.approx(EVALS.mean(), rel=1e-4)


@pytest.mark.parametrize("scale", [1e17, 1e-20])
def test_intensities_of_any_size_give_the_same_tensor(tmp_path, logged, scale):
    ball = Ball.make()
    replace(ball, data=ball.data * scale).write(tmp_path / "bids")
    assert_true_tensor(fit_only(tmp_path / "bids", tmp_path / "out", corrections="outliers")[0])
    assert told(logged, "intensity-scaled")
