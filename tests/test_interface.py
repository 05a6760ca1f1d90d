"""What users may rely on. Lines may be added to the two records, but never changed or removed."""

from pathlib import Path

from tests import interface


def recorded(name):
    return Path(__file__).with_name(name).read_text("utf-8").splitlines()


def test_flags_exports_and_views_are_as_recorded():
    then, now = set(recorded("interface.txt")), set(interface.lines())
    assert not then - now, "this would break users' programs"
    assert not now - then, "record it: python -m tests.interface > tests/interface.txt"


def test_every_recorded_output_is_written_with_its_columns(study):
    for line in recorded("output-names.txt"):
        pattern, *columns = line.split()
        path = min(study.out.glob(pattern), default=None)
        assert path, pattern
        if columns:
            assert set(columns) <= set(path.read_text("utf-8").partition("\n")[0].split("\t"))
