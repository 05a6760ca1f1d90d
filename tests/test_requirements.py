import tomllib

import pytest
from packaging.requirements import Requirement

from tests.manual import ROOT


@pytest.mark.parametrize(
    ("name", "broken", "sound"),
    [("pillow", "10.0.1", "10.1.0"), ("pydicom", "3.0.0", "3.0.1"), ("duckdb", "1.1.3", "1.2.0")],
)
def test_a_library_that_is_known_to_fail_cannot_be_installed(name, broken, sound):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    [allowed] = (one.specifier for one in map(Requirement, listed) if one.name == name)
    assert broken not in allowed and sound in allowed
