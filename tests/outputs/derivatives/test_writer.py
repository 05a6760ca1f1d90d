import os

import nibabel as nib
import numpy as np
import pytest

from bidsapp.core.image import Image
from bidsapp.outputs.derivatives.writer import Writer, delimited
from bidsapp.system import atomic
from tests.support import LAS


def test_nibabel_reads_back_the_values_and_both_forms(tmp_path):
    data = np.random.default_rng(0).random((5, 4, 3, 2))
    Writer().image(tmp_path / "a.nii.gz", Image(data, LAS), {})
    stored = nib.load(tmp_path / "a.nii.gz")
    np.testing.assert_allclose(stored.get_fdata(), data, rtol=1e-6)
    for affine, code in (stored.get_qform(coded=True), stored.get_sform(coded=True)):
        assert code > 0
        np.testing.assert_allclose(affine, LAS, atol=1e-5)


def test_cells_stay_text_in_a_spreadsheet_and_missing_is_never_zero():
    line = delimited("abcdef", [["=1+1", "-3.5", -2.0, None, float("nan"), "@x"]]).splitlines()[1]
    assert line.split("\t") == ["'=1+1", "-3.5", "-2", "n/a", "n/a", "'@x"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    atomic.write(tmp_path / "a", "old")
    with pytest.raises(RuntimeError), atomic.writing(tmp_path / "a") as file:
        file.write(b"ne")
        raise RuntimeError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_a_half_written_file_is_swept_only_when_no_other_job_can_be_writing_it(tmp_path):
    (tmp_path / ".old.partial").touch()
    os.utime(tmp_path / ".old.partial", (0, 0))
    with atomic.writing(tmp_path / "in" / "a"):
        atomic.sweep(tmp_path)
    (tmp_path / "in" / ".new.partial").touch()
    atomic.sweep(tmp_path / "in", alone=True)
    assert [path.name for path in tmp_path.rglob("*")] == ["in", "a"]
