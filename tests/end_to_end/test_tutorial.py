from pathlib import Path

import numpy as np
import pytest

from bidsapp.cli.main import main
from tests import manual
from tests.inputs.dicom.dicom_files import copied, unpacked
from tests.support import query, read_tsv


def noisy(seed):
    """Exact copies of a scan would leave the model no variance."""
    rng = np.random.default_rng(seed)

    def change(image):
        pixels = image.pixel_array
        noise = rng.normal(1, 0.03, pixels.shape)
        image.PixelData = (pixels * noise).clip(0, 32767).astype(pixels.dtype).tobytes()

    return change


@pytest.mark.long
def test_the_tutorial_leads_from_dicom_to_two_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for n, name in enumerate(("siemens-mosaic", "canon-enhanced") * 3):
        person = {"PatientID": str(n), "PatientName": f"P^{n}", "PatientAge": f"0{30 + n}Y"}
        source = unpacked(name, tmp_path) / "dicom"
        copied(source, Path("dicom"), noisy(n), study=f"{n}-", PatientBirthDate="", **person)
    importing, *rest = manual.commands(manual.ROOT / "docs/tutorial.md")
    assert main(importing) == 0

    rows = read_tsv(table := Path("study/participants.tsv"))
    rows = [row | {"group": ("control", "patient")[n % 2]} for n, row in enumerate(rows)]
    table.write_text("\n".join(map("\t".join, [rows[0], *(row.values() for row in rows)])))
    assert [main(words) for words in rest] == [0] * len(rest)
    tests = query(Path("results"), "select distinct name, n from tests order by 1")
    assert tests == [{"name": "group", "n": 6}, {"name": "motion", "n": 6}]
