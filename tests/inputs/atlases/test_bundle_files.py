import nibabel as nib
import numpy as np
import pytest

from bidsapp.core.bundle import BundleName
from bidsapp.core.image import Grid, Image
from bidsapp.errors import BadDataError
from bidsapp.inputs.atlases.bundle_files import read_bundles
from bidsapp.inputs.images.drawn_masks import find_drawn, with_drawn

BOX = "{ x = [-30, -10], y = [0, 4] }"
GRID = Grid((6, 7, 8), np.diag([-2.0, 2, 2, 1]))


def read(tmp_path, text):
    (tmp_path / "mine.toml").write_text(text)
    return {str(item.name): item for item in read_bundles(tmp_path / "mine.toml").definitions}


def centre(image):
    return image.grid.points(image.data).mean(axis=0)


def test_a_users_pair_is_mirrored_and_stands_beside_the_shipped_ones(tmp_path):
    data = np.zeros((9, 9, 9))
    data[2, 3, 4] = 7
    nib.save(nib.Nifti1Image(data, np.diag([-2, 2, 2, 1])), tmp_path / "spot.nii")
    regions = f"""{BOX}, {{ centre = [-5, 6, 7], radius_mm = 3 }},
        {{ mask = "spot.nii", grow_mm = 2 }},
        {{ atlas = "juelich", label = "Lateral geniculate body" }}"""
    found = read(tmp_path, f"[mine]\ninclude = [{regions}]\n[fornix]\ninclude = {BOX}")
    assert len(found) == 18 and not found["left fornix"].ends
    box, sphere, mask, label = (region.shape for region in found["right mine"].include)
    assert box.ranges[:2] == ((10, 30), (0, 4)) and sphere.centre == (5, 6, 7)
    assert mask.data.sum() == 7 and centre(mask) == pytest.approx([4, 6, 8])
    assert centre(label) == pytest.approx([23, -25, -7], abs=4)
    assert centre(found["left mine"].include[3].shape)[0] < -15


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "defines no bundle"),
        ("[mine", "not valid TOML"),
        ("format_version = 2", "upgrade voxtract"),
        (f"include = [{BOX}]", "no table"),
        (f"[my_tract]\ninclude = [{BOX}]", "letters and digits"),
        (f"[mine]\nincludes = [{BOX}]", "Did you mean 'include'"),
        (f"[mine]\nexclude = [{BOX}]", "no region picks"),
        (f"[mine]\nstart = {BOX}", "only one of start and end"),
        (f'[mine]\ninclude = [{BOX}]\nmidline = "crosses"', "Did you mean 'cross'"),
        (f"[mine]\ninclude = [{BOX}]\nlength_mm = 40", "2 numbers"),
        ("[mine]\ninclude = [{ x = [10, 30] }]", "all lies on the right"),
        ("[mine]\ninclude = [{ y = [4, 4] }]", "step over"),
        ("[mine]\ninclude = [{ y = [nan, 4] }]", "2 numbers"),
        ("[mine]\ninclude = [{ z = [100, 120] }]", "not voxel numbers"),
        ("[mine]\ninclude = [{ centre = [-5, 0, 0] }]", "radius_mm needs"),
        ('[mine]\ninclude = [{ atlas = "juelich", label = "fornics" }]', "Did you mean 'fornix'"),
        ('[mine]\ninclude = [{ atlas = "juelich", label = "left cingulum" }]', "has a side"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, words):
    with pytest.raises(BadDataError, match=f"mine.toml.*{words}"):
        read(tmp_path, text)


def drawn(tmp_path, ending, grid=GRID, value=1):
    data = np.zeros(grid.shape)
    data[1, 2, 3] = value
    stored = Image(data, grid.affine).reordered()
    nib.save(nib.Nifti1Image(stored.data, stored.affine), tmp_path / f"sub-01_{ending}_mask.nii.gz")
    definitions = read_bundles().definitions
    left = next(item for item in definitions if item.name == BundleName("uncinate", "L"))
    return with_drawn(left, find_drawn(tmp_path, definitions), GRID)


def test_drawn_masks_take_their_roles_on_their_side_alone(tmp_path):
    for ending in (
        "L_tract-uncinate_desc-and",
        "L_tract-uncinate_desc-NOT2",
        "R_tract-uncinate_desc-or",
    ):
        drawn(tmp_path, f"hemi-{ending}")
    found = drawn(tmp_path, "hemi-L_tract-uncinate_label-frontal")
    roles = (found.ends, found.also, found.exclude, found.instead)
    assert [[one.native for one in role] for role in roles] == [[0, 1], [1], [0, 1], []]
    assert centre(found.ends[1].shape) == pytest.approx([-2, 4, 6])


@pytest.mark.parametrize(
    ("ending", "more", "words"),
    [
        ("uncinate", {}, "does not say what the mask is for"),
        ("tract-uncinate_desc-and", {}, "names no side"),
        ("hemi-L_tract-unicate_desc-and", {}, "no such bundle"),
        ("hemi-L_tract-uncinate_label-front", {}, "temporal, frontal, stem"),
        ("hemi-L_tract-fornix_desc-or", {}, "has none"),
        ("hemi-L_tract-uncinate_desc-and", {"value": 0}, "is empty"),
        ("hemi-L_tract-uncinate_desc-and", {"grid": Grid((6, 7, 8), np.eye(4))}, "not on the grid"),
    ],
)
def test_a_mask_that_cannot_be_used_is_refused(tmp_path, ending, more, words):
    with pytest.raises(BadDataError, match=words):
        drawn(tmp_path, ending, **more)


def test_a_map_saved_in_place_of_the_drawing_is_refused(tmp_path):
    fa = nib.Nifti1Image(np.random.default_rng(0).random(GRID.shape), GRID.affine)
    nib.save(fa, tmp_path / "sub-01_hemi-L_tract-uncinate_desc-not_mask.nii.gz")
    with pytest.raises(BadDataError, match="is a map, not a mask"):
        drawn(tmp_path, "hemi-L_tract-uncinate_desc-and")
