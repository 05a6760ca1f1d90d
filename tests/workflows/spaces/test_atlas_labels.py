"""The names of clusters, and the atlas that gives them."""

import json

import nibabel as nib
import numpy as np
import pytest

from bidsapp.inputs.atlases import label_atlases, label_images
from bidsapp.workflows.common import standard_space
from bidsapp.workflows.spaces.atlas_labels import AtlasLabels
from tests.support import query

SHIFTS = np.vstack([np.eye(3), -np.eye(3)])
REGIONS = ("--analyses", "regions", "--metrics", "fa", "--permutations", "100")


@pytest.fixture(scope="module")
def white():
    target = standard_space.registration_target()
    return target.grid.points(target.data > 0.25).astype(float)


def names_when_shifted(points, *share):
    places = AtlasLabels((), (label_atlases.juelich_tracts(),))
    return {places.label(points + shift, *share) for shift in SHIFTS}


def test_a_cluster_that_fills_the_white_matter_is_widespread(white):
    [name] = names_when_shifted(white[16:], 1 - 16 / len(white))
    assert name.startswith("widespread, in over 99 % of the tested voxels, including the ")
    assert "bilateral corticospinal tract" in name and "near" not in name


@pytest.mark.parametrize(
    ("centre", "radius", "expected"),
    [
        ((-22, -24, 52), 7, "left corticospinal tract, in the left frontal lobe"),
        ((40, -34, -6), 8, "right optic radiation, in the right temporal lobe"),
        ((20, 50, 4), 6, "white matter, near the right frontal pole"),
        ((-24, -24, 36), 24, "left corticospinal tract"),
    ],
)
def test_a_millimetre_does_not_rename_a_cluster(white, centre, radius, expected):
    [name] = names_when_shifted(white[np.linalg.norm(white - centre, axis=1) <= radius])
    assert name == expected


@pytest.mark.slow
def test_a_whole_analysis_names_a_widespread_cluster_by_its_share(copy):
    flags = "--analyses vba --metrics fa --permutations 100 --inference uncorrected --alpha 0.5"
    assert copy.run("group", *flags.split(), "--fwhm", "16") == 0
    [top, *_] = query(copy.out, "from clusters where is_latest order by n_voxels desc")
    [test] = query(copy.out, "from tests where is_latest")
    assert top["label"].startswith(
        f"widespread, in {100 * top['n_voxels'] / test['n_locations']:.0f} %"
    )


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes labels with JHU's file name appear on the machine, or go."""
    path, labels = tmp_path / "JHU-ICBM-labels-1mm.nii.gz", np.zeros((91, 109, 91), np.int16)
    labels[55:70, 40:55, 28:42] = 1
    nib.save(nib.Nifti1Image(labels, standard_space.GRID.affine), path)
    path.with_name("JHU-ICBM-labels-1mm.nii.txt").write_text("1\tBlob_L\n")
    return lambda there: monkeypatch.setattr(
        label_images, "installed_jhu", lambda: (there and path) or None
    )


def forget_group_runs(out):
    for path in (out / "atlas.json", out / "voxtract.duckdb", *out.glob("records/*-group-*")):
        path.unlink(missing_ok=True)


def atlases_used(out):
    rows = query(
        out, "select distinct atlas from region_tests where is_latest and atlas is not null"
    )
    return {row["atlas"] for row in rows}


def test_an_output_folder_keeps_its_atlas_when_another_is_installed(copy, install, capsys):
    forget_group_runs(copy.out)
    install(False)
    assert copy.run("group", *REGIONS) == 0
    install(True)
    (copy.out / "atlas.json").unlink(missing_ok=True)  # as in the first release: the record tells
    assert copy.run("group", *REGIONS) == 0
    assert atlases_used(copy.out) == {"Juelich"} and "--atlas jhu" in capsys.readouterr().err
    kept = json.loads((copy.out / "atlas.json").read_text())
    assert (kept["format_version"], kept["atlas"]) == (1, "juelich")
    assert (
        AtlasLabels.of([], False).titles
        == AtlasLabels.of(["harvard-oxford"], False).titles
        == ["Juelich"]
    )
    assert AtlasLabels.of(["jhu"], False).titles == ["JHU", "Juelich"]


def test_the_loss_of_the_folders_atlas_is_a_warning(copy, install, capsys):
    forget_group_runs(copy.out)
    install(True)
    assert copy.run("group", "--dry-run") == 0 and not (copy.out / "atlas.json").exists()
    assert copy.run("group", *REGIONS) == 0
    assert atlases_used(copy.out) == {"JHU"} and "Earlier runs" not in capsys.readouterr().err
    install(False)
    for _ in ("from the file", "from the record"):
        assert copy.run("group", "--dry-run") == 0
        assert "warning: Earlier runs in this output folder had the JHU" in capsys.readouterr().err
        (copy.out / "atlas.json").unlink(missing_ok=True)
