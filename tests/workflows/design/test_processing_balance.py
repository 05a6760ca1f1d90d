"""Fallbacks that differ between people."""

import json

import pytest

from tests.support import told


@pytest.mark.parametrize(("skipped", "warned"), [("5678", True), ("1256", False)])
def test_a_skipped_correction_is_named_where_it_goes_with_the_group(copy, logged, skipped, warned):
    for n in skipped:
        path = copy.out / f"sub-0{n}/dwi/sub-0{n}_desc-preproc_dwi.json"
        sidecar = json.loads(path.read_text())
        sidecar["Corrections"].remove("eddy")
        path.write_text(json.dumps(sidecar))
    assert copy.run("group", "--dry-run") == 0
    assert told(logged, "mixed-corrections")
    words = "in the correction 'eddy': applied for sub-01, sub-02, sub-03, sub-04; not applied"
    assert (words in told(logged, "treatment-imbalance")) == warned
