import importlib.util
import subprocess
import sys

import numpy as np
import pytest

from bidsapp.methods import usual_kernels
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


def test_a_job_compiles_other_kernels_while_the_one_it_needs_is_claimed(
    fresh, tmp_path, monkeypatch
):
    claimed = iter([False])
    monkeypatch.setattr(cache, "claim", lambda name: next(claimed, True))
    monkeypatch.setattr(usual_kernels, "LIST", tmp_path / "usual.txt")
    usual_kernels.LIST.write_text("made.scaled; float32\nmade.gone; int64\n")
    assert fresh(3) == (6, True)
    assert [fresh(np.float32(2)), fresh(3)] == [(4, False), (6, False)]


def test_a_claim_holds_against_other_processes_until_its_own_ends(fresh, tmp_path, monkeypatch):
    monkeypatch.setenv("VOXTRACT_CACHE", str(tmp_path / "user"))
    asking = "from bidsapp.system.cache import claim; print(claim('a'), claim('b'))"
    assert cache.claim("a")
    assert subprocess.check_output([sys.executable, "-c", asking]).split() == [b"False", b"True"]
    assert cache.claim("b")
