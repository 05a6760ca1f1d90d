import gzip
import io
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from PIL import Image as Picture

from bidsapp.cli.main import main
from bidsapp.inputs.bids.dataset import Run
from bidsapp.inputs.bids.scans import read_run
from bidsapp.inputs.dicom.person import Person, age_in_years
from bidsapp.outputs.derivatives import raw_dataset
from tests.inputs.dicom.dicom_files import ARCHIVES, copied, reverse_phase, unpacked
from tests.support import degrees_between, load, query, read_tsv

pytestmark = pytest.mark.filterwarnings("ignore:The value length")  # GE's files break this rule
JANE = {"PatientName": "Müller^Jane", "PatientID": "00731942", "PatientBirthDate": "19610317"}
JOHN = {"PatientName": "Okafor^John", "PatientID": "5518", "PatientBirthDate": "19800102"}


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archives")
    return {name: unpacked(name, folder) for name in ARCHIVES}


@pytest.fixture(scope="module")
def mixed(archives, tmp_path_factory):
    """All five, shuffled together under meaningless names, deep down a long path."""
    folder = tmp_path_factory.mktemp("mixed")
    deep = folder.joinpath("it's é", *["d" * 60] * 12)
    deep.mkdir(parents=True)
    files = sorted(
        p for own in archives.values() for p in (own / "dicom").rglob("*") if p.is_file()
    )
    for path, number in zip(files, np.random.default_rng(0).permutation(len(files)), strict=True):
        (deep / str(number)).hardlink_to(path)
    assert run(folder / "it's é", folder / "bids", "--key", folder / "key.tsv") == 0
    return folder / "bids"


@pytest.fixture
def phantom(archives, tmp_path):
    """Puts a copy of the smallest series into a folder of the test's."""
    source = archives["ge-phantom"] / "dicom"
    return lambda folder="in", **how: copied(source, tmp_path / folder, **how)


@pytest.fixture
def mosaic(archives, tmp_path):
    return lambda **how: copied(archives["siemens-mosaic"] / "dicom", tmp_path / "in", **how)


def run(*arguments):
    return main(["import-dicom", *map(str, arguments)])


def images(bids):
    return sorted(path.name.removesuffix(".nii.gz") for path in bids.rglob("*.nii.gz"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def sessions(bids):
    return ["_".join(name.split("_")[:2]) for name in images(bids)]


def validate(bids):
    command = [Path(sys.executable).with_name("bids-validator-deno"), bids, "--ignoreWarnings"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def reference_axes(sidecar):
    """The world directions of the reference bvec's rows, from the scanner's orientation alone.

    dcm2niix keeps the rows' order, turns the columns over, and the bvec's axes are left-handed.
    """
    row, column = np.reshape(sidecar["ImageOrientationPatientDICOM"], (2, 3)) * [-1, -1, 1]
    return np.array([row, -column, np.cross(row, column)])


@pytest.mark.parametrize(("number", "name"), list(enumerate(ARCHIVES, 1)))
def test_each_vendor_gives_the_reference_gradients_and_voxels(mixed, archives, number, name):
    [path] = mixed.glob(f"sub-0{number}/*/*/*.nii.gz")
    expected = {p.name.partition(".")[2]: p for p in (archives[name] / "expected").iterdir()}
    scan = read_run(Run.beside(path)).scan
    bvals = np.loadtxt(expected["bval"])
    np.testing.assert_allclose(scan.gradients.bvals, bvals, rtol=1e-6)
    world = np.loadtxt(expected["bvec"]).T @ reference_axes(
        json.loads(expected["json"].read_text())
    )
    assert degrees_between(scan.gradients.bvecs[bvals > 1], world[bvals > 1]).max() < 0.1
    if name in ("ge-phantom", "canon-enhanced"):
        theirs = nib.as_closest_canonical(nib.load(expected.get("nii") or expected["nii.gz"]))
        np.testing.assert_allclose(scan.image.data, theirs.get_fdata(), rtol=1e-6)
        np.testing.assert_allclose(scan.affine, theirs.affine, atol=1e-3)


def test_a_mixed_folder_is_sorted_into_a_valid_dataset(mixed):
    assert [tuple(row.values()) for row in read_tsv(mixed / "participants.tsv")] == [
        ("sub-01", "46", "M"),
        ("sub-02", "n/a", "n/a"),
        ("sub-03", "52", "M"),
        ("sub-04", "n/a", "O"),
        ("sub-05", "31", "M"),
    ]
    key = mixed.parent / "key.tsv"
    assert [row["patient_id"] for row in read_tsv(key)][::2] == [
        "crlab",
        "Research",
        "12343@hucheng",
    ]
    assert key.stat().st_mode & 0o077 == 0
    validate(mixed)


def test_the_record_says_what_became_of_each_series_and_what_the_converter_said(mixed):
    def series(label):
        [path] = mixed.glob(f"code/import-dicom/sub-{label}_*.json")
        return {entry["number"]: entry for entry in json.loads(path.read_text())["series"]}

    for number, kind in ((11, "ADC"), (12, "trace"), (14, "FA")):
        assert series("05")[number]["outcome"] == f"skipped, as it is a scanner-made {kind} map"
    philips = series("03")[701]
    assert philips["converter"].startswith("dcm2niix v1.0.")
    assert any("order is not spatial" in line for line in philips["converter_warnings"])


def test_nothing_in_the_dataset_says_who_was_scanned(phantom, tmp_path):
    typed = "DTI JANE Müller 00731942 1961-03-17"
    notes = ("SeriesDescription", "ProtocolName", "ImageComments", "StudyDescription")
    phantom("Jane Müller", **JANE, **dict.fromkeys(notes, typed), SpecificCharacterSet="ISO_IR 100")
    assert run(tmp_path / "Jane Müller", tmp_path / "bids") == 0
    assert {path.name for path in tmp_path.iterdir()} == {"Jane Müller", "bids"}
    for path, raw in contents(tmp_path / "bids").items():
        raw = gzip.decompress(raw)[:352] if path.suffix == ".gz" else raw
        text = f"{path.relative_to(tmp_path)} {raw.decode('latin-1')}".lower()
        for secret in ("jane", "ller", "731942", "19610317", "1961-03", "20200929"):
            assert secret not in text, path


def test_no_sidecar_keeps_a_uid_or_a_uuid_whichever_field_held_it(mixed, phantom, tmp_path):
    uid, uuid = "1.2.840.113619.2.514.20200929", "0A1B2C3D-1111-2222-3333-444455556666"
    phantom(SeriesDescription=f"DTI {uid}", InstitutionName=uuid)
    assert run(tmp_path / "in", tmp_path / "bids") == 0
    for path in (*mixed.glob("sub-*/*/*/*.json"), *tmp_path.glob("bids/sub-*/*/*/*.json")):
        text = path.read_text()
        assert not re.search(r"-\w{4}-\w{4}-|1\.2\.840|WipMemBlock", text), path
        assert {"SoftwareVersions", "AcquisitionTime"} < json.loads(text).keys()
    for path in tmp_path.glob("bids/code/import-dicom/*"):
        assert uid not in path.read_text()


def test_pairs_repeats_and_a_stopped_scan_are_recognised(mosaic, tmp_path, capsys):
    mosaic(series="stopped", SeriesNumber=2, count=9)
    mosaic(series="first", SeriesNumber=3, count=13)
    mosaic(series="again", SeriesNumber=4, count=13)
    mosaic(series="b0", SeriesNumber=5, count=1, change=reverse_phase)
    mosaic(series="few", SeriesNumber=6, count=4, SeriesDescription="stroke")
    mosaic(study="next", count=13, StudyDate="20190101")
    mosaic(study="next", series="back", SeriesNumber=7, count=13, change=reverse_phase)
    assert run(tmp_path / "in", tmp_path / "bids") == 0
    assert [name.removeprefix("sub-01_") for name in images(tmp_path / "bids")] == [
        "ses-01_acq-b0n1_dir-PA_run-1_epi",
        "ses-01_acq-b2000n13_dir-AP_run-1_dwi",
        "ses-01_acq-b2000n13_dir-AP_run-2_dwi",
        "ses-02_acq-b2000n13_dir-AP_run-1_dwi",
        "ses-02_acq-b2000n13_dir-PA_run-1_dwi",
    ]
    printed = capsys.readouterr().out
    for words in ("stopped after 9 of 13", "a repeat of series 3", "pair with dir-PA", "too few"):
        assert words in printed
    validate(tmp_path / "bids")
    assert main([str(tmp_path / "bids"), str(tmp_path / "out"), "participant", "--dry-run"]) == 0
    assert "run-1_epi.nii.gz: a reference for distortion" in capsys.readouterr().out


def test_without_a_sign_the_direction_comes_from_the_name_if_it_fits_the_axis(archives, tmp_path):
    for number, name in enumerate(["DTI_A>>P", "DTI LR", "DTI reversed"]):
        source = archives["canon-enhanced"] / "dicom"
        copied(source, tmp_path / "in", series=name, SeriesNumber=number, SeriesDescription=name)
    assert run(tmp_path / "in", tmp_path / "bids") == 0
    labels = [name.split("_")[3] for name in images(tmp_path / "bids")]
    assert labels == ["dir-AP", "dir-fwd", "dir-rev"]


def test_a_short_series_named_as_the_reverse_pairs_with_an_unnamed_scan(archives, tmp_path):
    def only_b0(image):
        frames = image.PerFrameFunctionalGroupsSequence
        kept = [
            n for n, frame in enumerate(frames) if not frame.MRDiffusionSequence[0].DiffusionBValue
        ]
        image.PixelData, image.NumberOfFrames = image.pixel_array[kept].tobytes(), len(kept)
        image.PerFrameFunctionalGroupsSequence = [frames[n] for n in kept]

    source = archives["canon-enhanced"] / "dicom"
    copied(source, tmp_path / "in", SeriesDescription="DTI")
    copied(source, tmp_path / "in", only_b0, series="b0", SeriesDescription="b0_AP")
    assert run(tmp_path / "in", tmp_path / "bids") == 0
    assert [name.removeprefix("sub-01_ses-01_acq-") for name in images(tmp_path / "bids")] == [
        "b0n1_dir-AP_run-1_dwi",
        "b1500n13_dir-PA_run-1_dwi",
    ]
    validate(tmp_path / "bids")


def test_a_dry_run_prints_the_plan_of_the_real_one_and_writes_nothing(phantom, tmp_path, capsys):
    arguments = phantom(), tmp_path / "bids", "--key", tmp_path / "key.tsv"
    assert run(*arguments, "--dry-run") == 0
    planned = capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
    assert run(*arguments) == 0
    assert capsys.readouterr().out == planned.replace("would be", "were")


def test_a_later_import_only_adds_and_the_key_knows_who_returns(phantom, tmp_path, capsys):
    bids, key = tmp_path / "bids", ("--key", tmp_path / "key.tsv")
    assert run(phantom("a", **JANE), bids, *key) == 0
    table = "Group;Participant ID;Sex;Age\r\ncontrôle;1;F;59,5".encode("utf-16")
    (bids / "participants.tsv").write_bytes(table)
    before = contents(bids)
    assert run(tmp_path / "a", bids, *key) == 0
    assert contents(bids) == before

    phantom("b", study="other", PatientAge="041Y", PatientSex="M", **JOHN)
    phantom("b", study="earlier", StudyDate="20190101", **JANE)
    phantom("b", series="repeat", SeriesNumber=2, **JANE)
    assert run(tmp_path / "b", bids, *key) == 0
    assert sessions(bids) == ["sub-01_ses-01", "sub-01_ses-01", "sub-01_ses-02", "sub-02_ses-01"]
    assert "sub-01_ses-02 was scanned before ses-01" in capsys.readouterr().err
    before[bids / "participants.tsv"] += "\r\nn/a;sub-02;M;41\r\n".encode("utf-16-le")
    assert before.items() <= contents(bids).items()


def test_without_a_key_a_returning_person_is_known_by_earlier_scans_or_doubted(
    phantom, tmp_path, capsys
):
    assert run(phantom("a", **JANE), tmp_path / "bids") == 0
    assert run(phantom("a", study="second", **JANE), tmp_path / "bids") == 0
    assert "warning" not in capsys.readouterr().err
    assert run(phantom("b", study="third", **JANE), tmp_path / "bids") == 0
    assert sessions(tmp_path / "bids") == ["sub-01_ses-01", "sub-01_ses-02", "sub-02_ses-01"]
    assert "Taken as new people: sub-02" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (JANE, JOHN | {"PatientID": JANE["PatientID"], "study": "b"}, "share an ID"),
        (JANE, JOHN | {"series": "b"}, "share a study's UID"),
        (*({"PatientName": "Anonymous", "PatientID": "", "study": s} for s in "ab"), "name nobody"),
    ],
)
def test_two_people_are_not_made_one_by_a_shared_tag(
    phantom, tmp_path, capsys, first, second, words
):
    phantom(**first)
    assert run(phantom(**second), tmp_path / "bids") == 0
    assert sessions(tmp_path / "bids") == ["sub-01_ses-01", "sub-02_ses-01"]
    assert words in capsys.readouterr().err


def test_a_table_gives_the_labels_and_who_is_not_in_it_is_left_out(phantom, tmp_path, capsys):
    phantom(**JANE)
    phantom(study="b", **JOHN)
    phantom(study="c")
    (tmp_path / "labels.csv").write_text(
        "Our study\nPatient ID;Patient name;Participant_ID;session_id\n"
        "731942;;sub-P7;pre\n;john okafor;C3;\n",
        "utf-16",
    )
    assert run(tmp_path / "in", tmp_path / "bids", "--labels", tmp_path / "labels.csv") == 0
    assert sessions(tmp_path / "bids") == ["sub-C3_ses-01", "sub-P7_ses-pre"]
    assert "fits no row" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("A,731942,", "imported as sub-01"),
        ("01,5518,", "two people"),
        ("B,5518,\nC,5518,", "same scans as line 2"),
        ("B_1,5518,", "only letters and digits"),
        ("B,5518,29/09/2020", "YYYY-MM-DD"),
        ("B,,", "no patient_id"),
    ],
)
def test_labels_that_cannot_be_right_are_refused_first(phantom, tmp_path, capsys, rows, words):
    assert run(phantom(**JANE), tmp_path / "bids") == 0
    before = contents(tmp_path / "bids")
    (tmp_path / "labels.csv").write_text(f"participant_id,patient_id,study_date\n{rows}")
    folder = phantom(study="b", **JOHN)
    assert run(folder, tmp_path / "bids", "--labels", tmp_path / "labels.csv") == 65
    assert words in capsys.readouterr().err
    assert contents(tmp_path / "bids") == before


def test_the_key_of_another_dataset_is_refused(phantom, tmp_path, capsys):
    assert run(phantom("a", **JANE), tmp_path / "one", "--key", tmp_path / "key.tsv") == 0
    assert run(phantom("b", study="b", **JOHN), tmp_path / "two") == 0
    assert run(tmp_path / "a", tmp_path / "two", "--key", tmp_path / "key.tsv") == 65
    assert "Give this dataset's key" in capsys.readouterr().err


def jpeg_2000(image):
    stream = io.BytesIO()
    pixels = image.pixel_array.astype(np.uint16)
    Picture.fromarray(pixels).save(stream, "JPEG2000", no_jp2=True, irreversible=False)
    encapsulate(image, stream.getvalue(), pydicom.uid.JPEG2000Lossless)


def encapsulate(image, frame, syntax):
    image.PixelData = pydicom.encaps.encapsulate([frame])
    image["PixelData"].VR, image["PixelData"].is_undefined_length = "OB", True
    image.file_meta.TransferSyntaxUID = syntax


@pytest.mark.parametrize("how", ["gzip", "JPEG 2000", "implicit", "copies"])
def test_other_ways_of_storing_give_the_same_voxels(phantom, archives, tmp_path, how):
    def implicit(image):
        image.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian

    folder = phantom(change={"JPEG 2000": jpeg_2000, "implicit": implicit}.get(how))
    if how == "copies":
        shutil.copytree(folder, folder / "again")
        (folder / "loop").symlink_to(folder)
    for path in folder.iterdir() if how == "gzip" else ():
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    assert run(folder, tmp_path / "bids") == 0
    [ours], [theirs] = tmp_path.rglob("*.nii.gz"), archives["ge-phantom"].rglob("*.nii")
    np.testing.assert_array_equal(load(ours), load(theirs))
    assert np.loadtxt(Run.beside(ours).bval).tolist() == [0] + [1000] * 6


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("stripped", "An anonymiser"),
        ("stripped mosaic", "An anonymiser"),
        ("codec", "MPEG2"),
        ("a file lost", "missing"),
        ("a file cut", "cut short"),
    ],
)
def test_a_bad_series_is_refused_with_advice_and_the_rest_is_imported(
    phantom, mosaic, tmp_path, capsys, fault, words
):
    changes = {
        "stripped": pydicom.Dataset.remove_private_tags,
        "codec": lambda image: encapsulate(image, bytes(64), pydicom.uid.MPEG2MPML),
    }
    if fault == "stripped mosaic":
        folder = mosaic(study="bad", change=changes["stripped"])
    else:
        folder = phantom(study="bad", change=changes.get(fault), **JOHN)
    if fault == "a file lost":
        (folder / "bad005").unlink()
    if fault == "a file cut":
        (folder / "bad005").write_bytes((folder / "bad005").read_bytes()[:-5000])
    assert run(phantom(**JANE), tmp_path / "bids") == 65
    assert words in capsys.readouterr().err
    assert sessions(tmp_path / "bids") == ["sub-01_ses-01"]


def test_a_volume_whose_file_is_damaged_is_missed_aloud(mosaic, tmp_path, capsys):
    path = mosaic(count=9) / "005"
    path.write_bytes(path.read_bytes()[:900])
    assert run(path.parent, tmp_path / "bids") == 0
    printed = capsys.readouterr()
    assert "7 × b 2000" in printed.out and "numbers skip 1" in printed.out
    assert f"may lack images: {path}" in printed.err


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("nowhere bids", 66, "nowhere"),
        ("other bids", 18, "no DICOM file"),
        ("in in/bids", 73, "never changes"),
        ("in other", 73, "neither empty nor"),
        ("in bids --key bids/key.tsv", 73, "outside"),
        ("in bids --key other/notes.tsv", 65, "no key"),
        ("in held", 73, "Another import"),
    ],
)
def test_a_wrong_place_gets_one_error(phantom, tmp_path, monkeypatch, capsys, command, code, words):
    monkeypatch.chdir(phantom().parent)
    for name in ("other", "held"):
        (tmp_path / name).mkdir()
    (tmp_path / "other/notes.tsv").write_text("participant_id\tpatient_id\n01\t5\n")
    before = contents(tmp_path)
    with raw_dataset.held(tmp_path / "held"):
        assert main(["import-dicom", *command.split()]) == code
    assert words in capsys.readouterr().err.splitlines()[-1]
    assert contents(tmp_path) == before


def test_an_import_that_was_stopped_goes_on_under_the_same_labels(phantom, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr(raw_dataset.igzip.IGzipFile, "write", full_disk)
        assert run(phantom(), tmp_path / "bids") == 74
    assert images(tmp_path / "bids") == []
    assert run(tmp_path / "in", tmp_path / "bids") == 0
    assert images(tmp_path / "bids") == ["sub-01_ses-01_acq-b1000n7_dir-PA_run-1_dwi"]
    assert len(read_tsv(tmp_path / "bids/participants.tsv")) == 1


@pytest.mark.parametrize(
    ("tag", "born", "years"),
    [
        ("046Y", "", 46),
        ("018M", "", 1.5),
        ("095Y", "", 89),
        ("", "19800930", 39),
        ("000Y", "19800929", 40),
        ("", "19000101", None),
    ],
)
def test_an_age_is_in_years_and_capped(tag, born, years):
    assert age_in_years(tag, born, "20200929") == years


def test_a_short_name_is_removed_only_as_a_word():
    assert Person("7", "Li^Bo", "", "F").removed_from("slices_li_b700 7") == "slices_x_b700 x"


@pytest.mark.slow
def test_an_imported_brain_goes_through_the_participant_level(mixed, tmp_path):
    flags = ["--participant-label", "01", "--corrections", "none", "--analyses", "vba"]
    assert main([str(mixed), str(tmp_path), "participant", *flags]) == 0
    values = {row["name"]: row for row in query(tmp_path, "from qc")}
    assert values["gradient_check"]["value"] > 1.1  # the fibres agree with the directions
    assert not any(values[n]["flagged"] for n in ("mean_fa", "registration_similarity"))
    for path in (tmp_path / "sub-01.html", *tmp_path.rglob("*.json")):
        assert not re.search("rordtest|crlab|19720101", path.read_text())
