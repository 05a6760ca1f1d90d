"""The group level takes only what the participant level made of the dataset as it is now."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.support import told

FA = "sub-03/dwi/sub-03_model-tensor_param-fa_dwimap.nii.gz"


def refusal(study, capsys, code=65):
    assert study.run("group", "--dry-run") == code
    return capsys.readouterr().err.splitlines()[-1]


def add_run(study):
    for path in list(study.bids.glob("sub-03/dwi/*")):
        shutil.copy(path, path.with_name(path.name.replace("_dwi", "_run-2_dwi")))


def add_sidecar(study):
    (study.bids / "dwi.json").write_text('{"EchoTime": 0.09}')


def remove_sidecar(study):
    (study.bids / "sub-03/dwi/sub-03_dwi.json").unlink()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (add_run, "run-2_dwi.nii.gz was added"),
        (add_sidecar, "dwi.json was added"),
        (remove_sidecar, "sub-03_dwi.json was removed"),
    ],
)
def test_a_file_that_has_come_or_gone_is_refused(copy, capsys, change, words):
    change(copy)
    assert words in (text := refusal(copy, capsys)) and "Run the participant level again" in text


@pytest.mark.slow
def test_a_bval_that_overrides_an_inherited_one_is_refused(copy, capsys):
    own = copy.bids / "sub-03/dwi/sub-03_dwi.bval"
    own.rename(inherited := copy.bids / "sub-03/sub-03_dwi.bval")
    assert copy.run("participant", "--participant-label", "03") == 0
    assert copy.run("group", "--dry-run") == 0
    own.write_text(inherited.read_text().replace("1000", "1200"))
    assert f"{own} was added" in refusal(copy, capsys)


def test_a_run_that_the_users_filter_left_out_is_no_change(copy, tmp_path):
    add_run(copy)
    (path := tmp_path / "filter.json").write_text('{"dwi": {"run": null}}')
    assert (
        copy.run("participant", "--participant-label", "03", "--bids-filter-file", str(path)) == 0
    )
    assert copy.run("group", "--dry-run") == 0


@pytest.mark.parametrize("stamps", ["kept", "deleted"])
def test_an_overwritten_map_is_refused(copy, capsys, stamps):
    image = nib.load(copy.out / FA)
    nib.save(nib.Nifti1Image(0.9 * image.get_fdata(), image.affine), copy.out / FA)
    if stamps == "deleted":
        shutil.rmtree(copy.out / "steps")
    assert f"{FA} is not what voxtract wrote" in refusal(copy, capsys)


@pytest.mark.parametrize(("content", "code"), [(b"\x1f\x8b", 65), (None, 66)])
def test_a_damaged_or_missing_map_asks_for_the_participant_level(copy, capsys, content, code):
    (copy.out / FA).write_bytes(content) if content else (copy.out / FA).unlink()
    assert refusal(copy, capsys, code).endswith("Run the participant level again.")


def test_an_emptied_description_of_our_own_is_written_again(copy):
    (path := copy.out / "dataset_description.json").write_text("")
    assert copy.run("participant", "--participant-label", "01") == 0
    assert json.loads(path.read_text())["DatasetType"] == "derivative"


def test_results_of_an_earlier_method_are_named(copy, logged):
    for path in copy.out.glob("steps/sub-*/preprocessing.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 1}))
    assert copy.run("group", "--dry-run") == 0
    assert "earlier method of preprocessing" in told(logged, "method-outdated")


@pytest.mark.slow
def test_one_scan_under_two_ids_is_named_however_it_is_stored(copy, logged):
    first, second = (copy.bids / f"sub-0{n}/dwi/sub-0{n}_dwi.nii.gz" for n in (1, 7))
    image = nib.load(first).as_reoriented([[0, -1], [1, 1], [2, 1]])
    nib.save(nib.Nifti1Image(image.get_fdata(dtype=np.float32) * 1.7, image.affine), second)
    assert copy.run("participant", "--participant-label", "07") == 0
    assert "sub-01 and sub-07 hold the same scan" in told(logged, "scan-repeated")
    logged.clear()
    assert copy.run("group", "--dry-run") == 0
    assert told(logged, "scan-repeated").count("hold the same scan") == 1


@pytest.mark.slow
def test_one_head_that_was_scanned_twice_is_named_at_the_group_level(copy, logged):
    first, second = (copy.bids / f"sub-0{n}/dwi/sub-0{n}_dwi.nii.gz" for n in (1, 2))
    image = nib.load(first)
    noise = np.random.default_rng(0).normal(0, 25, image.shape)
    nib.save(nib.Nifti1Image(np.abs(image.get_fdata() + noise).astype("f4"), image.affine), second)
    assert copy.run("participant", "--participant-label", "02") == 0
    flags = "--analyses bundles --metrics fa --permutations 10"
    assert copy.run("group", *flags.split()) == 0
    both = told(logged, "head-repeated") + told(logged, "scan-repeated")
    assert "sub-01 and sub-02 look like one head" in both and "sub-03" not in both
