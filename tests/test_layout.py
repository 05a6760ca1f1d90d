"""What import-linter cannot hold of the code's layout."""

import ast
from collections import Counter

from tests.manual import ROOT

MODULES = {path: ast.parse(path.read_text("utf-8")) for path in (ROOT / "bidsapp").rglob("*.py")}


def nodes(kind):
    return [node for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, kind)]


def test_one_name_means_one_class():
    counts = Counter(node.name.lstrip("_") for node in nodes(ast.ClassDef))
    assert len(counts) > 100 and [name for name, count in counts.items() if count > 1] == []


def test_no_function_sets_a_modules_variable():
    assert [node.names for node in nodes(ast.Global)] == []


def test_the_folders_of_tests_mirror_the_package():
    folders = {
        path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/*/**/test_*.py")
    }
    own = {str(folder) for folder in folders if not (ROOT / "bidsapp" / folder).is_dir()}
    assert own == {"end_to_end", "stored"}
