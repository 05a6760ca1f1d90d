import hashlib
import json
import os
import signal

import numpy as np
import pytest
import SimpleITK as sitk

from bidsapp.errors import VoxtractError
from bidsapp.settings.levels import Settings
from bidsapp.system import threads
from bidsapp.workflows.engine import workers
from tests.support import load, query, read_tsv

MNI = "MNI152NLin6Asym"
SCALARS = ["fa", "md", "ad", "rd", "ear", "cl", "cp", "cs", "mo", "s0", "residual"]


def dwi(study, ending):
    return study.out / "sub-01" / "dwi" / f"sub-01_{ending}"


def rerun(study, *flags):
    """The steps that ran again for sub-01, with the reasons."""
    assert study.run("participant", "--participant-label", "01", *flags) == 0
    newest = "(select arg_max(run_id, started) from runs)"
    rows = query(
        study.out, f"select text from messages where code = 'step-rerun' and run_id = {newest}"
    )
    return {row["text"].split()[1]: row["text"] for row in rows}


def test_every_map_is_written_with_its_sidecar(study):
    channels = dict.fromkeys(SCALARS, ()) | dict.fromkeys(["evals", "v1", "v2", "v3", "dec"], (3,))
    for param, extra in (channels | {"diffusivity": (6,)}).items():
        stem = f"model-tensor_param-{param}_dwimap"
        values = load(dwi(study, f"{stem}.nii.gz"))
        assert values.shape[3:] == extra and np.isfinite(values).all() and values.any()
        assert json.loads(dwi(study, f"{stem}.json").read_text())["Description"]
    assert len(read_tsv(dwi(study, "desc-image_qc.tsv"))) == 1
    assert len(read_tsv(dwi(study, "desc-confounds_timeseries.tsv"))) == 13


def test_itk_applies_both_transforms(study):
    def moved(image, way, like):
        field = sitk.ReadImage(dwi(study, f"{way}_mode-image_xfm.nii.gz"), sitk.sitkVectorFloat64)
        return sitk.GetArrayFromImage(
            sitk.Resample(image, like, sitk.DisplacementFieldTransform(field))
        )

    native = sitk.ReadImage(dwi(study, "model-tensor_param-fa_dwimap.nii.gz"))
    standard = sitk.ReadImage(dwi(study, f"space-{MNI}_model-tensor_param-fa_dwimap.nii.gz"))
    ours = sitk.GetArrayFromImage(standard)
    theirs = moved(native, f"from-dwi_to-{MNI}", standard)
    assert np.percentile(np.abs(theirs - ours)[ours > 0.3], 99) < 1e-4
    back, original = moved(standard, f"from-{MNI}_to-dwi", native), sitk.GetArrayFromImage(native)
    assert np.corrcoef(back[back > 0], original[back > 0])[0, 1] > 0.95


def test_a_run_leads_to_every_setting_its_software_and_the_hashes_of_its_inputs(study):
    mine = "run_id = (select run_id from runs where participant_id = 'sub-01')"
    stored = {
        row["name"]: row["value"] for row in query(study.out, f"from parameters where {mine}")
    }
    sections = Settings.from_values({}).used_at("participant").values()
    assert {name for section in sections for name in vars(section)} <= set(stored)
    assert (stored["fit"], stored["max_b"], stored["metrics"]) == ("wls", "1500", "fa md")
    assert {"name": "numpy", "version": np.__version__} in query(
        study.out, f"select name, version from software where {mine}"
    )
    files = query(study.out, f"from files where {mine}")
    assert sum(row["path"].startswith(str(study.bids)) for row in files) == 4
    for row in files:
        assert hashlib.sha256((study.out / row["path"]).read_bytes()).hexdigest() == row["sha256"]


def test_a_rerun_elsewhere_with_other_resources_changes_nothing(copy):
    stamps = {path: path.stat().st_mtime_ns for path in copy.out.glob("sub-01/*/*")}
    assert rerun(copy, "--nprocs", "1") == {}
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}
    values = "from qc where participant_id = 'sub-01' and name = 'mean_fa' order by is_latest"
    older, newer = query(copy.out, values)
    assert older["value"] == newer["value"] and [older["is_latest"], newer["is_latest"]] == [
        False,
        True,
    ]


@pytest.mark.slow
def test_a_changed_setting_redoes_its_step_and_what_follows(copy):
    again = rerun(copy, "--fit", "ols")
    assert "fit changed" in again["tensor"] and "registration" in again
    assert "preprocessing" not in again


def test_other_metrics_replace_the_old_standard_maps_without_registering(copy):
    assert set(rerun(copy, "--metrics", "ear")) == {"standard-maps", "report"}
    assert sorted(
        p.name.split("param-")[1][:3] for p in copy.out.glob("sub-01/dwi/*space-*dwimap.nii.gz")
    ) == ["ear", "fa_"]


@pytest.mark.slow
def test_a_changed_input_is_noticed(copy):
    before = load(dwi(copy, "model-tensor_param-md_dwimap.nii.gz"))
    (copy.bids / "sub-01/dwi/sub-01_dwi.bval").write_text("0" + " 1250" * 12)
    assert "sub-01_dwi.bval changed" in rerun(copy)["preprocessing"]
    np.testing.assert_allclose(
        load(dwi(copy, "model-tensor_param-md_dwimap.nii.gz")), before / 1.25, rtol=1e-4
    )


def test_a_damaged_output_is_made_again_to_the_byte(copy):
    path = dwi(copy, "model-tensor_param-ear_dwimap.nii.gz")
    whole = path.read_bytes()
    path.write_bytes(whole[:100])
    assert "registration" not in rerun(copy)
    assert path.read_bytes() == whole


def test_bad_participants_do_not_stop_the_others(copy, capsys):
    (copy.bids / "sub-01/dwi/sub-01_dwi.bval").write_text("0 1000")
    (copy.bids / "sub-02/dwi/sub-02_dwi.bvec").unlink()
    assert copy.run("participant", "--participant-label", "01", "02", "03") == 65
    errors = capsys.readouterr().err
    assert (
        "holds 13 volumes" in errors and "sub-02_dwi.bvec" in errors and "Traceback" not in errors
    )
    assert errors.index("problems in the files of sub-01, sub-02.") < errors.index("error:")
    newest = query(
        copy.out, "select participant_id, status from runs order by started desc limit 3"
    )
    assert sorted(tuple(row.values()) for row in newest) == [
        ("sub-01", "failed"),
        ("sub-02", "failed"),
        ("sub-03", "done"),
    ]


def test_a_killed_worker_fails_one_participant():
    def work(number):
        if number == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return number * 10

    with threads.limited(2):
        found = dict(workers.side_by_side(work, [(f"sub-{n}", n) for n in range(1, 5)], 1, None))
    assert isinstance(found.pop("sub-2"), VoxtractError)
    assert found == {"sub-1": 10, "sub-3": 30, "sub-4": 40}


@pytest.mark.parametrize("mem_mb", [1500, 2500])
def test_participants_run_side_by_side_only_within_the_memory(mem_mb):
    with threads.limited(2):
        found = dict(
            workers.side_by_side(lambda _: os.getpid(), [("a", 0), ("b", 0)], 1000, mem_mb)
        )
    assert len(set(found.values())) == mem_mb // 1000


def test_the_simulated_scans_raise_no_flag(study):
    assert query(study.out, "from qc where flagged") == []


@pytest.mark.slow
def test_the_report_keeps_the_sessions_of_earlier_runs(copy):
    for path in sorted(copy.bids.glob("sub-01/dwi/*")):
        moved = copy.bids / "sub-01/ses-b/dwi" / path.name.replace("_dwi", "_ses-b_dwi")
        moved.parent.mkdir(parents=True, exist_ok=True)
        path.rename(moved)
    rerun(copy, "--session-label", "b")
    assert (copy.out / "sub-01.html").read_text().count("Brain mask</h2>") == 2


def test_the_report_names_a_run_that_was_not_used(copy):
    lone = sitk.ReadImage(dwi(copy, "model-tensor_param-s0_dwimap.nii.gz"))
    sitk.WriteImage(lone, copy.bids / "sub-01/dwi/sub-01_acq-lone_dwi.nii.gz")
    rerun(copy)
    assert "sub-01_acq-lone_dwi.nii.gz is no scan" in (copy.out / "sub-01.html").read_text()
