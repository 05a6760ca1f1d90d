import importlib.util
import sys

import pytest

from bidsapp.system import cache

SOURCE = """
from bidsapp.methods.kernels import kernel
@kernel
def scaled(x):
    return x * {}
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Calls a kernel as a new job would, and says whether it had to be compiled."""
    monkeypatch.setattr(cache, "PREBUILT", tmp_path / "image")
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "user")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def call(x, factor=2):
        (tmp_path / "made.py").write_text(SOURCE.format(factor))
        spec = importlib.util.spec_from_file_location("made", tmp_path / "made.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "made", module)
        spec.loader.exec_module(module)
        return module.scaled(x), bool(module.scaled.stats.cache_misses)

    return call


def test_a_kernel_is_compiled_once_for_each_signature_and_source(fresh):
    assert [fresh(3), fresh(3), fresh(0.25), fresh(3, factor=5)] == [
        (6, True),
        (6, False),
        (0.5, True),
        (15, True),
    ]


def test_the_images_kernels_are_used_and_an_unwritable_cache_does_no_harm(fresh, tmp_path):
    fresh(3)
    (tmp_path / "user").rename(tmp_path / "image")
    (tmp_path / "user").touch()
    assert [fresh(3), fresh(0.25)] == [(6, False), (0.5, True)]


def test_damaged_code_is_never_run(fresh, tmp_path):
    fresh(3)
    [path] = tmp_path.glob("user/kernels/*")
    path.write_bytes(path.read_bytes()[:-50])
    assert [fresh(3), fresh(3)] == [(6, True), (6, False)]
