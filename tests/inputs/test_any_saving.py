"""Seeded property tests: any ordinary way of saving reads the same, and any damage is named."""

import csv
import gzip
import io
import itertools
import json
import random
from contextlib import suppress

import numpy as np
import pytest

from bidsapp.errors import VoxtractError
from bidsapp.inputs.bids.dataset import Run
from bidsapp.inputs.bids.scans import read_run
from bidsapp.inputs.bids.sidecars import read_sidecars
from bidsapp.inputs.config import read_config
from bidsapp.inputs.dicom.label_table import read_labels
from bidsapp.inputs.images.gradient_files import read_gradients
from bidsapp.inputs.images.nifti import open_nifti
from bidsapp.inputs.tables.formula import Variable, read_formula
from bidsapp.inputs.tables.participants import Table, read_participants
from bidsapp.inputs.tables.variables import read_variable
from bidsapp.workflows.commands.choices import level_options
from tests.support import Ball, directions

ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
LEVELS = ("patient", "contrôle", "a, b; c", 'say "no"', "<script>", "=1+1")
BALL = Ball.make(shape=(3, 4, 2))


def saved(path, text, rng):
    text = rng.choice([text, text.rstrip("\n"), text + "\n\n"])
    path.write_bytes(
        text.replace("\n", rng.choice(["\n", "\r\n", "\r"])).encode(rng.choice(ENCODINGS))
    )
    return path


def test_a_participants_table(tmp_path):
    for rng in map(random.Random, range(300)):
        labels = [f"{n:03}" for n in rng.sample(range(1, 200), rng.randint(2, 9))]
        truth = {
            n: (rng.choice(LEVELS), rng.choice([None, rng.randint(-900, 9000) / 100]))
            for n in labels
        }
        mark, order = rng.choice(".,"), rng.sample(range(3), 3)
        rows = [
            [
                rng.choice([f"sub-{n}", f"Sub_{n}", n, str(int(n)), f"{int(n)}.0"]),
                rng.choice([group, f" {group} "]),
                rng.choice(["", "n/a", "NA"]) if age is None else str(age).replace(".", mark),
            ]
            for n, (group, age) in rng.sample(sorted(truth.items()), len(truth))
        ]
        rows.insert(rng.randrange(len(rows)), ["", "", ""])
        rows.insert(
            0, [rng.choice(["participant_id", "Participant ID", "Subject"]), "group", "age"]
        )
        rows = [[row[at] for at in order] + [""] * (len(labels) % 2) for row in rows]
        text = io.StringIO()
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        lines = csv.writer(text, delimiter=rng.choice("\t,;"), quoting=quoting, lineterminator="\n")
        lines.writerows(rng.choice([[], [["Our study, by subject"], []], [["sep=;"]]]) + rows)
        table = read_participants(saved(tmp_path / "t.tsv", text.getvalue(), rng), labels)

        groups = read_variable(table, Variable("group"), labels).values
        assert groups == tuple(truth[n][0] for n in labels), text.getvalue()
        aged = [n for n in labels if table.rows[n]["age"] is not None]
        assert aged == [n for n in labels if truth[n][1] is not None]
        if aged:
            ages = read_variable(table, Variable("age"), aged)
            assert ages.tolist() == [truth[n][1] for n in aged], text.getvalue()


def test_gradient_files(tmp_path):
    run = Run.beside(BALL.write(tmp_path))
    file = open_nifti(run.image)
    for seed in range(300):
        rng = random.Random(seed)
        bvals = np.array(rng.sample([0, 0, 700, 700, 700, 995.5] + [1000] * 4 + [3000] * 3, 13))
        ball = Ball(BALL.data, BALL.affine, bvals, directions(13, seed) * (bvals > 0)[:, None])
        low, part = rng.choice([(0, 3**-0.5), *itertools.product([0, 1.3, 5, 10, 60], [0, np.nan])])
        written = {
            run.bval: np.where(bvals > 0, bvals, low)[None],
            run.bvec: np.where(bvals > 0, 0.999 * ball.bvecs, part),
        }
        for path, table in written.items():
            gap = rng.choice([" ", "  ", "\t", ",", ", ", ";"])
            form = rng.choice([".6f", ".6e", "g"])
            table = rng.choice([table, table.T])
            text = "".join(gap.join(f"{x:{form}}" for x in row) + "\n" for row in table)
            if "," not in gap and table.shape[1] > 1 and rng.random() < 0.3:
                text = text.replace(".", ",")
            title = rng.choice(["", "", "# v1.0\n", "Gradients of scan 2, as exported.\n\n"])
            saved(path, title + rng.choice([text, text.upper()]), rng)
        found = read_gradients(run.bval, run.bvec, file, "refuse")
        np.testing.assert_array_equal(found.bvals, bvals, err_msg=f"seed {seed}")
        np.testing.assert_allclose(found.bvecs, ball.world_bvecs, atol=1e-5, err_msg=f"seed {seed}")


def test_a_sidecar(tmp_path):
    truth = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05, "Manufacturer": "Süd"}
    for rng in map(random.Random, range(100)):
        content = truth | {"TotalReadoutTime": rng.choice([0.05, "0.05", " 0,05", [0.05]])}
        case = rng.choice([str, str.lower, str.upper])
        content = {case(key): value for key, value in content.items()}
        text = json.dumps(content, indent=rng.choice([None, "\t"]), ensure_ascii=False)
        text = rng.choice([text, text.replace('"', "“")])
        assert read_sidecars([saved(tmp_path / "a.json", text, rng)]) == truth


def test_a_settings_file(tmp_path):
    spellings = [
        ['model = "group + âge"', "Model='group + âge'", "model\u00a0= “group + âge”"],
        ['metrics = ["fa", "md"]', 'METRICS = "FA md"', 'metrics = [\n"fa",\n"MD",\n]'],
        ["fix-gradients = true", "fix_gradients = True # why", 'fix_gradients = "TRUE"'],
        ["fwhm = 6.5", 'fwhm = "6.5"', "  fwhm\t=\t65e-1"],
    ]
    truth = {"model": "group + âge", "metrics": ("fa", "md"), "fix_gradients": True, "fwhm": 6.5}
    for rng in map(random.Random, range(100)):
        lines = rng.sample([*map(rng.choice, spellings), "# Our study", "", "[any]"], 7)
        assert (
            read_config(saved(tmp_path / "a.toml", "\n".join(lines), rng), level_options()) == truth
        )


def damaged(raw, rng):
    raw = bytearray(raw)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(raw) + 1)
        odd = rng.choice([rng.randbytes(2), *(bytes([c]) for c in b'\0\n\t",[{-e9'), b"[" * 5000])
        raw[at : at + rng.choice([0, len(odd), len(odd), 9, 999])] = rng.choice([odd, odd, b""])
    return bytes(raw)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "kind", ["tsv", "labels", "toml", "json", "bval", "bvec", "header", "gzip"]
)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, kind):
    image = BALL.write(tmp_path, PhaseEncodingDirection="j", EchoTime=0.08)
    run = Run.beside(image)
    run = Run(image, run.bval, run.bvec, (run.bval.with_suffix(".json"),))
    (tmp_path / "a.tsv").write_text("participant_id\tpatient_id\nsub-01\t30.5\nsub-02\t41\n")
    (tmp_path / "a.toml").write_text('model = "age"\n[a]\nmetrics = ["fa"]\nbundles = "b.toml"\n')
    path, read = {
        "tsv": (tmp_path / "a.tsv", lambda path: read_participants(path, ["01", "02"])),
        "labels": (tmp_path / "a.tsv", read_labels),
        "toml": (tmp_path / "a.toml", lambda path: read_config(path, level_options())),
    }.get(kind) or (image.with_name(f"sub-01_dwi.{kind}"), lambda _: read_run(run))
    path = path if path.exists() else image
    whole, rest, refused = path.read_bytes(), b"", 0
    if kind == "header":
        whole, rest = gzip.decompress(whole)[:352], gzip.decompress(whole)[352:]
    for rng in map(random.Random, range(300)):
        path.write_bytes(damaged(whole, rng) + rest)
        try:
            read(path)
        except VoxtractError as error:
            assert path.name.partition(".")[0] in str(error)
            refused += 1
    assert refused > 100


def test_no_formula_can_do_more_than_name_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, accepted = Table(tmp_path / "a.tsv", ("group", "age"), {}), 0
    words = ["group", "age", "log(age)", "+", "*", ":"] * 4 + list("()`{}~1.'^|%-")
    words += ["I(", "C(", "open('ran','w')", "**2", "__import__"]
    for rng in map(random.Random, range(1500)):
        with suppress(VoxtractError):
            terms = read_formula(
                " ".join(rng.choices(words, k=rng.randint(1, 6))), table, "--model"
            )
            assert {variable.column for term in terms for variable in term} <= {"group", "age"}
            accepted += 1
    assert accepted > 50 and not list(tmp_path.iterdir())
