import pytest

from bidsapp.errors import BadDataError
from bidsapp.inputs.formula import Variable
from bidsapp.inputs.participants import read_participants
from bidsapp.inputs.variables import read_variable

LABELS = ["01", "02", "03"]
CLEAN = (
    "participant_id\tgroup\tage\nsub-01\tpatient\t30.5\nsub-02\tcontrôle\t41\nsub-03\tpatient\t52\n"
)


@pytest.fixture
def read(tmp_path):
    def table(content):
        (tmp_path / "participants.tsv").write_bytes(content)
        return read_participants(tmp_path / "participants.tsv", LABELS)

    return table


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\t", ",").encode("utf-8-sig"),
        CLEAN.replace("\t", ";").replace(".", ",").encode("cp1252"),
        CLEAN.replace("\t", " \t ").replace("patient", '"patient"').encode(),
        ("My study\t\t\n\n" + CLEAN + "\t\t\n").encode(),
        CLEAN.replace("sub-0", "").encode(),
        "\n".join(CLEAN.split("\n")[i] for i in (0, 3, 1, 2)).encode(),
    ],
)
def test_ways_of_saving_the_table_give_the_same_values(read, content):
    table = read(content)
    assert read_variable(table, Variable("group"), LABELS).values == (
        "patient",
        "contrôle",
        "patient",
    )
    assert read_variable(table, Variable("age"), LABELS).tolist() == [30.5, 41, 52]


def test_levels_that_differ_in_case_are_one_level_and_it_is_said(read, said):
    table = read(CLEAN.replace("contrôle", "Patient").encode())
    assert set(read_variable(table, Variable("group"), LABELS).values) == {"patient"}
    assert "'Patient'" in said[0].text


def test_a_word_among_numbers_is_refused_and_not_taken_as_a_level(read):
    with pytest.raises(BadDataError, match="sub-02 has 'forty'"):
        read_variable(read(CLEAN.replace("41", "forty").encode()), Variable("age"), LABELS)


def test_a_participant_listed_twice_is_refused(read):
    with pytest.raises(BadDataError, match=r"Line 5 .* sub-01 again"):
        read((CLEAN + "1\tcontrol\t3\n").encode())
