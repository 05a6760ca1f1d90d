import ast
from pathlib import Path

import bidsapp
from bidsapp.outputs.reports import references


def test_every_work_that_a_methods_text_can_cite_has_an_entry():
    texts = []
    for path in (Path(bidsapp.__file__).parent / "workflows").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts += [
            str(n.value) for n in nodes if isinstance(n, ast.Constant) and n not in docstrings
        ]
    assert set(references.cited(" | ".join(texts))) == set(references.entries())


def test_only_what_is_cited_is_written():
    text = references.bibliography("As El-Rafei et al. (2011) did (Smith and Nichols, 2009).")
    assert [line for line in text.splitlines() if "@" in line] == [
        "@article{elrafei2011,",
        "@article{smith2009,",
    ]
