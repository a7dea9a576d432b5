"""Tables of observed durations, one column per patient."""

import re

import pytest

from mdmjax._tables import read_observations

CLEAN = "Ana,Ben,Patient D\n12.5,20,8\n14,22.5,\n11,,\n"
EXPECTED = (["Ana", "Ben", "Patient D"], [[12.5, 14, 11], [20, 22.5], [8]])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "visits.csv").write_text(text, encoding="utf-8")
        return read_observations(tmp_path / "visits.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        CLEAN.replace(",", "\t"),
        "Ana,Ben,Patient D\n12.5,20,8\n14,22.5\n11\n",
        "Ana,Ben,Patient D\n12.5,20,NA\n14,n/a,8\n-,-,-\n11,22.5,NaN\n",
        "Clinic 4, March\nRows;3\n\n" + EUROPEAN,
        "Morning,,Afternoon\n" + CLEAN,
        CLEAN.replace("D\n", "D\nmin,min,min\n"),
        CLEAN.replace("Ana", "Ana (minutes)").replace("20", "20 min"),
    ],
)
def test_every_form_gives_the_same_columns_of_unequal_length(read, text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        ",Ana,Ben\n0,12,20\n1,14,22\n",
        "Day,Ana,Ben\n1,12,20\n2,14,22\nMean,13,21\n",
        "When,Ana,Ben\n04.03.2024,12,20\n05.03.2024,14,22\n",
        "Ana,Ben,Total\n12,20,32\n14,22,36\n",
        "Ana,Ben,Notes\n12,20,late start\n14,22,\n",
    ],
)
def test_row_labels_totals_and_notes_are_left_out_with_a_warning(read, text):
    with pytest.warns(UserWarning, match="left out"):
        assert read(text) == (["Ana", "Ben"], [[12, 14], [20, 22]])


def test_a_comma_is_a_decimal_mark_under_one_name_and_a_separator_under_two(read):
    assert read("Ana\n12,5\n14,25\n") == (["Ana"], [[12.5, 14.25]])
    assert read("Ana,Ben\n12,5\n14,25\n") == (["Ana", "Ben"], [[12, 14], [5, 25]])


def test_patients_may_be_numbered_and_durations_may_look_like_numbering(read):
    assert read("1,2,3\n12,20,8\n") == (["1", "2", "3"], [[12], [20], [8]])
    assert read("Ana,Ben\n1,2\n3,4\n") == (["Ana", "Ben"], [[1, 3], [2, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("12,20\n14,22\n", "row 1 should name the patients"),
        ("Ana,Ben\n12,\n", "column 'Ben' has no durations"),
        ("Ana,Ben\n12,20\n14,no-show\n", "row 3, column 'Ben': 'no-show' is not a number"),
        ("Ana,Ben\n12,12:30\n14,09:10\n", "row 2, column 'Ben': '12:30' is not a number"),
        ("Ana,Ben\n12,-3\n", "'-3' is negative"),
        ("Ana (min),Ben (h)\n12,1\n", "Use one unit"),
        ("Ana,,Ben\n12,5,20\n", "has no name in the header"),
        ("Ana,Ben\n12,20\n12,5,20\n", "row 3 has 3 cells"),
    ],
)
def test_a_bad_table_is_refused_with_the_file_the_place_and_the_cause(read, text, message):
    with pytest.raises(ValueError, match=r"visits\.csv: .*" + re.escape(message)):
        read(text)
