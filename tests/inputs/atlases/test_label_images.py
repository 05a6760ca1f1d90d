import nibabel as nib
import numpy as np
import pytest

from bidsapp.errors import BadDataError
from bidsapp.inputs.atlases import label_images, label_names
from bidsapp.workflows.common.standard_space import GRID
from bidsapp.workflows.spaces.atlas_labels import AtlasLabels

NAMES = {1: "Fornix L", 7: "Genu, corpus callosum"}


def write_atlas(path, names="index\tname\n1\tblob_L\n7\tblob_R\n", affine=GRID.affine):
    labels = np.zeros(GRID.shape, np.int16)
    for label, centre in ((1, (-40, -30, -6)), (7, (40, -30, -6))):
        labels[np.linalg.norm(GRID.centres() - centre, axis=-1) < 10] = label
    nib.save(nib.Nifti1Image(labels, affine), path)
    if names:
        path.with_name(path.name.replace(".nii.gz", ".tsv")).write_text(names)
    return path


@pytest.mark.parametrize(
    ("ending", "text"),
    [
        (".tsv", "name\tcolor\tindex\nFornix L\tred\t1\nGenu, corpus callosum\tblue\t7\n"),
        (".csv", 'My atlas\r\nID,Name\r\n1,Fornix L\r\n\r\n7,"Genu, corpus callosum"\r\n'),
        (".txt", "# lookup\n1  Fornix L  220 20 10 0\n7  Genu, corpus callosum  0 0 0 0\n"),
        (".xml", '<label index="1" x="1">Fornix L</label><label index="7">Genu, corpus callosum<'),
    ],
)
def test_names_are_read_from_the_usual_lists(tmp_path, ending, text):
    (path := tmp_path / f"a{ending}").write_text(text)
    assert label_names.read_names(path) == NAMES


def test_a_users_atlas_names_clusters_with_the_side_first(tmp_path):
    peak = np.array([40.0, -30, -6])
    places = AtlasLabels.of([write_atlas(tmp_path / "mine.nii.gz")])
    assert places.label(peak[None]).startswith("right blob")


def test_labels_without_names_go_by_number(tmp_path, logged):
    atlas = label_images.read_atlas(write_atlas(tmp_path / "mine.nii.gz", names=""))
    assert list(atlas.names.values()) == ["region 1", "region 7"]
    assert [message.code for message in logged] == ["unnamed-regions"]


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"names": "1\tblob_R\n7\tblob_L\n"}, "mirrored"),
        ({"names": "", "affine": np.diag([2.0, 2, 2, 1])}, "MNI space"),
    ],
)
def test_an_atlas_that_cannot_be_right_is_refused(tmp_path, how, words):
    with pytest.raises(BadDataError, match=words):
        AtlasLabels.of([write_atlas(tmp_path / "mine.nii.gz", **how)])
