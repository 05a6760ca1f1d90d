import numpy as np
import pytest

from bidsapp.inputs.atlases import label_images
from bidsapp.methods.space.sampling import nearest
from bidsapp.workflows.spaces import targets
from bidsapp.workflows.spaces.atlas_labels import AtlasLabels
from tests.support import shared, unavailable


@pytest.fixture(autouse=True)
def labels():
    if not label_images.installed_jhu():
        unavailable("the JHU labels")


@pytest.mark.parametrize(
    ("peak", "name"),
    [
        ((-21, -12, 6), "left posterior limb of internal capsule"),
        ((33, -60, 4), "right posterior thalamic radiation"),
        ((-42, -30, -10), "left sagittal stratum"),
    ],
)
def test_white_matter_gets_its_jhu_name_on_the_right_side(peak, name):
    point = np.array(peak, float)
    assert AtlasLabels.of([]).label(point[None]).startswith(name)


def test_the_labels_fit_fmrib58_better_than_when_moved_by_a_voxel():
    labels = AtlasLabels.of(["jhu"]).chosen[0].labels
    fa = targets.read_fa(shared("skeleton/FMRIB58_FA_1mm.nii.gz"))
    points = labels.grid.points(labels.data > 0)
    means = [nearest(fa, points + np.array([x, 0, 0])).mean() for x in (-1, 0, 1)]
    assert np.argmax(means) == 1
