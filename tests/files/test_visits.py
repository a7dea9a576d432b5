"""A clinic's records: one column for each patient, or a log with one visit to a row."""

import datetime
import re

import pytest

from mdmjax import appointments
from mdmjax._files.table import Options
from mdmjax._files.visits.day import read_day

from .writers import lines, workbook

CLEAN = "Ana,Ben,Patient D\n12.5,20,8\n14,22.5,\n11,,\n"
EXPECTED = (["Ana", "Ben", "Patient D"], [[12.5, 14, 11], [20, 22.5], [8]])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(save):
    def read(content, **options):
        visits = appointments.read(save(content, "visits.csv"), **options)
        return visits.names, [lengths.tolist() for lengths in visits.durations.values()]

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
        'When,Ana,Ben\nMonday,12,20\n"Mar 5, 2024",14,22\n',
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
        ("Ana,Ben\n12,12:30\n14,09:10\n", "row 2, column 'Ben': '12:30' could be hours or minutes"),
        ("Ana,Ben\n12,-3\n", "'-3' is negative"),
        ("Ana,Ben (h)\n12,1\n", "Use one unit"),
        ("Ana,,Ben\n12,5,20\n", "has no name in the header"),
        ("Ana,Ben\n12,20\n12,5,20\n", "row 3 has 3 cells"),
    ],
)
def test_a_bad_table_is_refused_with_the_file_the_place_and_the_cause(read, text, message):
    with pytest.raises(ValueError, match=r"visits\.csv: .*" + re.escape(message)):
        read(text)


LOG = lines("Date,Visit type,Minutes / 2026-03-02,New,30 / 2026-03-02,Review,12.5 / 2026-03-03,new,41")
BY_TYPE = (["New", "Review"], [[30, 41], [12.5]])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "content",
    [
        LOG,
        "Clinic 4\n\n" + LOG.replace(",", ";").replace(".", ",") + "Total;;83,5\n",
        LOG + "2026-03-03,New,\n2026-03-03,Review,no-show\n",
        lines(
            "Patient ID,Procedure,Duration (min),Status / 7,New,30,Seen / 8,Review,12.5, / 9,New,41, "
            "/ 3,New,0,DNA"
        ),
        lines("Type,Start,End / New,8:00 AM,8:30 AM / Review,12:50,1:02:30 pm / New,09:00,09:41"),
        workbook(
            About=[["Clinic 4"]],
            Log=[
                ["Type", "Duration"],
                ["New", datetime.time(0, 30)],
                ["Review", datetime.timedelta(minutes=12.5)],
                ["New", 41],
            ],
        ),
    ],
    ids=range(6),
)
def test_a_log_gives_a_law_for_each_type_of_visit(read, content):
    assert read(content) == BY_TYPE


def test_patients_may_have_the_names_of_a_logs_columns(read):
    assert read("Procedure,Consultation\n30,12\nNA,9\n") == (["Procedure", "Consultation"], [[30], [12, 9]])
    assert read("David,Consultation\n30,12\n") == (["David", "Consultation"], [[30], [12]])
    assert read("Date,Minutes\n2026-03-02,30\n2026-03-02,12\n") == (["Visit"], [[30, 12]])


def test_a_log_in_another_language_is_not_one_patient(read):
    german = LOG.replace("Date,Visit type,Minutes", "Datum,Art,Dauer")
    with pytest.raises(ValueError, match="--column type="):
        read(german)
    with pytest.warns(UserWarning, match="'Datum'"):
        assert read(german, columns={"type": "Art", "duration": 3}) == BY_TYPE


@pytest.mark.parametrize(
    "text",
    [
        "Chart,Kind of case,Took / P1,a,640 / P2,b,910",
        "Called,Took / 8:30:10,640 / 8:41:05,910",
        "Age,Took / 61,14 / 35,9",
        "Room,Took / 1,640 / 3,910",
    ],
)
def test_the_columns_of_an_unknown_log_do_not_become_patients(read, text):
    with pytest.raises(ValueError, match=r"--column duration=.*--unit"):
        read(lines(text))


def test_a_column_that_could_split_a_type_is_named(read):
    with pytest.warns(UserWarning, match="'Doctor'.*pooled"):
        read(lines("Type,Doctor,Minutes / New,A,30 / New,B,12"))


@pytest.fixture
def day(save):
    return lambda given: read_day(given and str(given), appointments.read(save(LOG)), Options())


def test_the_day_is_a_text_or_a_table_or_else_one_of_each(day, save):
    assert day("review, 2 x New, Review*2").kinds == [1, 0, 0, 1, 1]
    assert day(save("Review\nNew\n", "day.txt")) == (["Review", "New"], [1, 0], None)
    table = save(lines("Monday / Time,Patient,Type / 8:00,A,New / 8:40,B,review"), "day.csv")
    assert day(table) == (["A (New)", "B (Review)"], [0, 1], [480, 520])
    with pytest.warns(UserWarning, match="one of each type"):
        assert day(None).kinds == [0, 1]


def test_a_type_with_no_past_visits_is_refused(day, save):
    for given in ("New, 2 x Scan", save("Scan\nNew\n", "day.csv")):
        with pytest.raises(ValueError, match="the type 'Scan'; the types are 'New' and 'Review'"):
            day(given)
