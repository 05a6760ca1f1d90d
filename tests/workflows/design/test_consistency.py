import json

import pytest

from bidsapp.core.tensor_maps import FA
from bidsapp.workflows.common.processed import ProcessedScan
from bidsapp.workflows.common.processing_text import merged, processing_of
from tests.support import query

QUICK = ("--permutations", "100", "--metrics", "fa", "--analyses", "vba")


def change(path, edit):
    content = json.loads(path.read_text())
    edit(content)
    path.write_text(json.dumps(content))


def test_other_settings_are_refused_by_name_unless_they_are_allowed(copy, capsys):
    sidecar = copy.out / "sub-03/dwi/sub-03_model-tensor_param-fa_dwimap.json"
    change(sidecar, lambda content: content["Parameters"].update(fit="ols"))
    assert copy.run("group", *QUICK) == 65
    refusal = capsys.readouterr().err
    assert "--fit ols for sub-03; --fit wls for sub-01, sub-02, sub-04" in refusal
    assert "--max-b" not in refusal and "--allow-mixed-settings" in refusal

    assert copy.run("group", *QUICK, "--allow-mixed-settings") == 0
    assert "--fit ols for sub-03" in (copy.out / "group/group/report.html").read_text()
    assert len(query(copy.out, "from messages where code = 'mixed-settings'")) == 1


@pytest.mark.parametrize(
    ("file", "edit", "words", "avoided"),
    [
        (
            "sub-03/dwi/sub-03_desc-bundles_stats.json",
            lambda content: content["Parameters"].update(track_fa=0.3),
            "--track-fa 0.3 for sub-03",
            ("--analyses", "vba"),
        ),
        (
            "steps/sub-03/tensor.json",
            lambda content: content.update(version=0),
            "tensor in version 0 for sub-03",
            ("--exclude", "03"),
        ),
    ],
)
def test_only_what_the_run_uses_must_be_alike(copy, capsys, file, edit, words, avoided):
    change(copy.out / file, edit)
    assert copy.run("group", "--dry-run") == 65 and words in capsys.readouterr().err
    assert copy.run("group", "--dry-run", *avoided) == 0


def test_the_words_of_the_first_release_are_the_same_sentences(copy):
    scans = ProcessedScan.finished_in(copy.out)
    present = processing_of(scans, [FA])
    for path in copy.out.glob("sub-03/dwi/*.json"):
        text = path.read_text().replace(" et al.,", " and others,")
        path.write_text(text.replace("each diffusion-weighted", "each weighted"))
    assert (
        "et al." in present and processing_of(ProcessedScan.finished_in(copy.out), [FA]) == present
    )


def test_methods_that_differ_between_scans_say_each_sentence_once():
    plain, denoised = "It was moved by 1.5 mm. It was masked.", "It was denoised."
    paragraphs = [plain, f"{denoised} {plain}", f"{denoised} {plain}"]
    assert merged(paragraphs) == f"It was denoised, in 2 of 3 scans. {plain}"
