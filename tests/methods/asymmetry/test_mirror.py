import numpy as np
from scipy import stats

from bidsapp.core.image import Image
from bidsapp.methods.asymmetry.mirror import FLIP, Unfolding, both_sides, mirrored
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.engine import Inference, infer
from bidsapp.methods.stats.terms import build_design

HALF = np.array([[-2.0, 0, 0, 4], [0, 2, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]])


def test_a_mirror_image_holds_each_value_at_the_mirrored_place():
    rng, affine = np.random.default_rng(0), np.eye(4)
    affine[:3] = [[0.3, 2, 0, -3], [2, -0.3, 0, 1], [0, 0, -3, 9]]
    image = Image(rng.random((5, 6, 4), np.float32), affine)
    points = image.grid.centres()
    np.testing.assert_allclose(sample(mirrored(image), points * FLIP), image.data, atol=1e-5)
    assert (mirrored(mirrored(image)).data == image.reordered().data).all()


def test_both_sides_repeat_the_left_about_the_midline():
    whole = both_sides(Image(np.arange(5.0).reshape(5, 1, 1), HALF))
    assert whole.data.ravel().tolist() == [4, 3, 2, 3, 4]
    assert whole.grid.centres()[:, 0, 0, 0].tolist() == [4, 2, 0, -2, -4]


def test_a_finding_is_significant_once_on_its_higher_side_with_the_paired_t():
    left, right = np.random.default_rng(0).normal(size=(2, 10, 3))
    left[:, 0] += 9
    right[:, 2] += 9
    half = Image(np.arange(6).reshape(6, 1, 1) > 2, HALF)  # x = −2, −4 and −6
    design, unfolding = build_design({}, [()], (), blocks=None, size=10), Unfolding.of(half)
    found = infer((left - right).astype("f4"), design, neighbourhood.unconnected(3), Inference())
    result = unfolding.result(found.contrasts[0])
    x = unfolding.mask.grid.points(unfolding.mask.data)[:, 0]
    assert x[result.significant].tolist() == [6, -2]
    t = stats.ttest_rel(left, right).statistic
    np.testing.assert_allclose(result.estimates.statistic, [*-t[::-1], *t], rtol=1e-4)
