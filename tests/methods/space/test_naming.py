import numpy as np
import pytest

from bidsapp.methods.space.naming import hemisphere


@pytest.mark.parametrize(
    ("xs", "side"),
    [
        ([-30] * 5, "L"),
        ([30, 0], "R"),
        ([-30] * 19 + [2], "L"),
        ([-4, -2, 2], "both"),
        ([0], "both"),
    ],
)
def test_a_clusters_hemisphere_follows_its_voxels(xs, side):
    assert hemisphere(np.outer(xs, [1.0, 0, 0])) == side
