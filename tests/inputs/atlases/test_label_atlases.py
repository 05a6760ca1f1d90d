from dataclasses import replace

import numpy as np
import pytest

from bidsapp.errors import BadDataError
from bidsapp.inputs.atlases import label_atlases
from bidsapp.workflows.spaces import atlas_labels


@pytest.mark.parametrize(
    ("peak", "name"),
    [
        ((-22, -16, 8), "left corticospinal tract"),
        ((32, -60, 4), "right optic radiation"),
        ((0, 24, 8), "callosal body"),
        ((20, -52, -36), "right cerebellar white matter"),
    ],
)
def test_landmarks_get_their_names(peak, name):
    packaged = atlas_labels.AtlasLabels((), (label_atlases.juelich_tracts(),))
    assert packaged.label(np.array([peak], float)).startswith(name)


def test_a_mirrored_atlas_is_refused():
    atlas = label_atlases.juelich_tracts()
    with pytest.raises(BadDataError, match="mirrored"):
        label_atlases.check_sides(
            replace(atlas, labels=atlas.labels.with_data(atlas.labels.data[::-1]))
        )
