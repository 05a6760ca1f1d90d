"""What other programs read in an image's header and sidecar."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from bidsapp.cli.main import main
from bidsapp.core.image import Image
from bidsapp.outputs.derivatives.names import sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from tests.support import LAS, load


def test_every_image_on_a_standard_grid_says_so_and_no_other_does(study):
    codes = set()
    for path in study.out.rglob("*.nii.gz"):
        header = nib.load(path).header
        code = 4 if header.get_data_shape()[:3] in ((91, 109, 91), (182, 218, 182)) else 1
        assert header["sform_code"] == header["qform_code"] == code, path
        codes.add(code)
    assert codes == {1, 4}


@pytest.mark.parametrize("analysis", ["vba", "tbss"])
def test_a_t_maps_header_is_enough_to_find_its_p(study, analysis):
    def statmap(stat):
        return min(study.out.glob(f"group/group/{analysis}/*fa_stat-{stat}_statmap.nii.gz"))

    intent, [df], _ = nib.load(statmap("t")).header.get_intent()
    whole = load(statmap("n")) == load(statmap("n")).max()
    p = 2 * stats.t.sf(np.abs(load(statmap("t"))[whole]), df)
    np.testing.assert_allclose(p, load(statmap("p"))[whole], rtol=1e-4)
    others = [nib.load(statmap(stat)).header.get_intent()[0] for stat in ("pfwe", "effect")]
    assert [intent, *others] == ["t test", "p value", "estimate"]


def test_label_images_hold_integers(study):
    headers = [nib.load(path).header for path in study.out.rglob("*_dseg.nii.gz")]
    assert {(h.get_data_dtype().kind, h.get_intent()[0]) for h in headers} == {("i", "label")}


def test_labels_past_16_bits_are_kept(tmp_path):
    Writer().image(path := tmp_path / "a.nii.gz", Image(np.full((2, 2, 2), 2**24 + 1), LAS), None)
    assert load(path).max() == 2**24 + 1


def test_each_maps_sidecar_names_its_model_and_how_directions_are_stored(study):
    encodings = {}
    for path in study.out.rglob("*_dwimap.nii.gz"):
        sidecar = json.loads(sidecar_of(path).read_text())
        assert sidecar["SkullStripped"] is True and sidecar["Model"]["Description"], path
        if nib.load(path).ndim > 3:
            encodings[path.name.split("param-")[1].split("_")[0]] = sidecar["OrientationEncoding"]
    assert encodings["v1"] == {"Type": "unit3vector", "EncodingAxis": 3, "Reference": "xyz"}
    assert (encodings["diffusivity"]["Type"], encodings["dec"]["Type"]) == ("tensor", "dec")


def test_randomise_marks_its_statistics_but_not_one_minus_p(tmp_path):
    image = nib.Nifti1Image(np.random.default_rng(0).normal(size=(4, 4, 4, 9)), LAS)
    image.set_sform(LAS, 4)
    nib.save(image, tmp_path / "in.nii.gz")
    files = {"-d": np.repeat(np.eye(3), 3, axis=0), "-t": [[1, -1, 0], [0, 1, -1]], "-f": [[1, 1]]}
    flags = ["-i", tmp_path / "in.nii.gz", "-o", tmp_path / "r", "-x", "-n", 20]
    for flag, matrix in files.items():
        np.savetxt(tmp_path / flag, matrix)
        flags += [flag, tmp_path / flag]
    assert main(["randomise", *map(str, flags)]) == 0
    expected = {
        "tstat1": ("t test", (6,)),
        "fstat1": ("f test", (2, 6)),
        "vox_corrp_tstat1": ("none", ()),
    }
    for name, intent in expected.items():
        header = nib.load(tmp_path / f"r_{name}.nii.gz").header
        assert header.get_intent()[:2] == intent and header["sform_code"] == 4
