"""Tables of activities, as people save them."""

import csv
import io
import re
from collections import namedtuple

import pytest

HEADER = ["id", "name", "predecessors", "optimistic", "most_likely", "pessimistic"]
ROWS = [
    ["1", "Étude", "", "2", "3", "5.5"],
    ["2", "Permits, city", "1", "10", "15", "30"],
    ["3", "Béton", "1SS+2", "8", "10.5", "16"],
    ["4", "Roof", "2;3FF-1", "4", "6", "11.25"],
]
NAMES = ["Étude", "Permits, city", "Béton", "Roof"]
LINKS = [(0, 1, "FS", 0), (0, 2, "SS", 2), (1, 3, "FS", 0), (2, 3, "FF", -1)]
ESTIMATES = [(2, 3, 5.5), (10, 15, 30), (8, 10.5, 16), (4, 6, 11.25)]
Parsed = namedtuple("Parsed", "names links estimates")
SHORT = "id,predecessors,duration\n"
FULL = ",".join(HEADER) + "\n"


def saved(rows, **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return out.getvalue()


CLEAN = saved([HEADER, *ROWS])
EUROPEAN = saved([HEADER, *ROWS], delimiter=";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": EUROPEAN,
    "tabs": saved([HEADER, *ROWS], delimiter="\t"),
    "all quoted": saved([HEADER, *ROWS], quoting=csv.QUOTE_ALL),
    "quoted decimal commas": saved([HEADER, *ROWS], quoting=csv.QUOTE_ALL).replace(".", ","),
    "declared separator": "sep=:\n" + saved([HEADER, *ROWS], delimiter=":"),
    "UTF-8 with a mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows": EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "title": "Plan, third draft, March\nProject;Depot\n\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
    "a million empty rows": CLEAN + ",,,,,\n" * 10**6,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "other headings": saved(
        [
            [" ID", "Task Name", "Predecessor(s)", "Optimistic Time", "MOST LIKELY (days)", "Worst case "],
            *ROWS,
        ]
    ),
    "wide brackets": CLEAN.replace("most_likely", "most likely \uff08days\uff09"),
    "units row": saved([HEADER, ["", "", "-", "days", "(d)", "days"], *ROWS]),
    "totals": saved([HEADER, *ROWS, ["", "Total", "", "24", "34.5", "62.75"]]),
    "repeated header": saved([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "reversed and extra columns": saved([[*row[::-1], "note"] for row in [HEADER, *ROWS]]),
    "written by pandas": CLEAN.replace('",1,', '",1.0,'),
    "units in cells": saved([HEADER, *([*row[:3], *(f"{d} days?" for d in row[3:])] for row in ROWS)]),
}


@pytest.fixture
def parse(plan):
    def parse(content, **options):
        found = plan(content, **options)
        return Parsed(found.names, found.links, list(map(tuple, found.estimates.tolist())))

    return parse


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_plan(parse, form):
    assert parse(FORMS[form]) == (NAMES, LINKS, ESTIMATES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3", [(0, "FS", 0)]),
        ("3;7", [(0, "FS", 0), (1, "FS", 0)]),
        ("3,7", [(0, "FS", 0), (1, "FS", 0)]),
        ("3 7SS", [(0, "FS", 0), (1, "SS", 0)]),
        ("3, 7;", [(0, "FS", 0), (1, "FS", 0)]),
        ("007", [(1, "FS", 0)]),
        ("12FS+2", [(2, "FS", 2)]),
        ("12 sf + 2.5 days", [(2, "SF", 2.5)]),
        ("12SS\u22121", [(2, "SS", -1)]),
        ("12FF+2,5 days", [(2, "FF", 2.5)]),
        ("12FS+2,7", [(2, "FS", 2), (1, "FS", 0)]),
        ("12FS+2d,3SS-1d", [(2, "FS", 2), (0, "SS", -1)]),
        ("A-1", [(3, "FS", 0)]),
        ("a-1SS-1", [(3, "SS", -1)]),
        ("GLASS", [(4, "FS", 0)]),
        ("GLASSFF", [(4, "FF", 0)]),
        ("-", []),
        ("None", []),
        ("0", []),
    ],
)
def test_predecessors_are_read_as_planning_tools_write_them(parse, text, expected):
    plan = parse(f'{SHORT}3,,1\n7,,1\n12,,1\nA-1,,1\nGLASS,,1\nlast,"{text}",1\n')
    assert plan.links == [(i, 5, kind, lag) for i, kind, lag in expected]


def test_a_comma_in_a_lag_is_a_decimal_mark_only_where_it_cannot_be_a_list(parse):
    start = "id;predecessors;duration\n1;;1,5\n5;;2\n"
    assert parse(start + "9;1FS+2,25;1").links == [(0, 2, "FS", 2.25)]
    assert parse(start + '9;"1FS+2,5;5";1').links == [(0, 2, "FS", 2.5), (1, 2, "FS", 0)]
    with pytest.raises(ValueError, match=r"row 4.*one link or two"):
        parse(start + "9;1FS+2,5;1")


@pytest.mark.parametrize(
    ("other", "decimal", "expected"),
    [("2,5", None, 1.25), ("1,000.5", None, 1250), ("2", ",", 1.25), ("2", ".", 1250)],
)
def test_three_digits_after_a_comma_are_settled_by_the_other_cells_or_the_option(
    parse, other, decimal, expected
):
    plan = parse(f"id;predecessors;duration\n1;;1,250\n2;;{other}\n", decimal=decimal)
    assert plan.estimates[0][1] == expected


def test_names_stand_in_for_ids_and_may_point_forward(parse):
    plan = parse("Activity,Depends on,Duration\nPaint walls,Dig,2\nDig,,3\nTotal,Paint walls,1\n")
    assert plan.names == ["Paint walls", "Dig", "Total"]
    assert plan.links == [(1, 0, "FS", 0), (0, 2, "FS", 0)]


def test_repeated_names_get_their_ids_and_a_lone_estimate_is_certain(parse):
    plan = parse(FULL + "1,Test,,1,2,3\n2,Test,1,,4,\n3,,2,0,0,0\n")
    assert plan.names == ["Test (1)", "Test (2)", "3"]
    assert plan.estimates == [(1, 2, 3), (4, 4, 4), (0, 0, 0)]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Fenêtres et crème", "cp1252"),
        ("Diseño", "cp1252"),
        ("Фундамент и стены", "cp1251"),
        ("é\u200b", "utf-8"),
    ],
)
def test_the_encoding_is_detected_and_a_guess_is_noted(plan, name, encoding):
    found = plan((FULL + f"1,{name},,1,2,3\n").encode(encoding))
    assert found.names == [name.strip("\u200b")]
    assert any(encoding in note for note in found.notes) == (encoding != "utf-8")


def test_a_named_encoding_wins(parse):
    content = (FULL + "1,Střecha,,1,2,3\n").encode("cp1250")
    assert parse(content, encoding="cp1250").names == ["Střecha"]
    with pytest.raises(ValueError, match=r"line 2 is not utf-8.*encoding option"):
        parse(content, encoding="utf-8")
    with pytest.raises(ValueError, match="not a text encoding"):
        parse(content, encoding="windows")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (b"PK\x03\x04rest", "workbook"),
        (FULL, "no rows below the header"),
        ("id,name,duration\n1,a,2\n", "no column for predecessors"),
        ("id,predecessors,optimistic,most_likely\n1,,1,2\n", "no column for pessimistic"),
        ("id,predecessors,duration,Duration\n1,,1,2\n", "columns 3 and 4 are both 'duration'"),
        ("Title\n\n" + SHORT + "1,,soon\n", "row 4, column 'duration': 'soon' is not a number"),
        (SHORT + "1,,NaN\n", "row 2, column 'duration': 'NaN' is not a number"),
        (SHORT + "1,,1e999\n", "too large"),
        (SHORT + "1,,2²\n", "not a number"),
        (SHORT + "1,,-2\n", "row 2, column 'duration': '-2' is negative"),
        (SHORT + "1,,2\n1,,3\n", "row 3, column 'id': '1' is already the id of row 2"),
        (SHORT + "1,,2\n,,3\n", "row 3, column 'id': the cell is empty"),
        (SHORT + "1,,2\n2,9FS+1,3\n", "row 3, column 'predecessors': no activity has the id '9'"),
        (SHORT + "1,,2\n2,#N/A,3\n", "the cell B3 holds the error #N/A"),
        ("id,predecessors,duration,probability\n1,,2,30\n", "'30' is not a probability"),
        (SHORT + "1,,2\n2,1-3,3\n", "no activity has the id '1-3'"),
        (SHORT + "1,,2\n2,,2\n3,1,2,4\n", "row 4 has 4 cells"),
        ("id,predecessors,duration,notes\n1,,2,\n2,,2,\n3,1,2,4,\n", "row 4 has 5 cells"),
        ('id,predecessors,duration,notes\n1,,2,"see\n2,1,2,\n', "row 2 opens a quote"),
        ("id;predecessors;duration\n1;;1.250\n", "could be 1250 or a little over 1"),
        (FULL + "1,a,,4,3,5\n", "row 2, column 'optimistic': the estimates are 4, 3 and 5"),
        (FULL + "1,a,,1,3,\n", "row 2, column 'pessimistic': the cell is empty"),
    ],
)
def test_a_bad_table_is_refused_with_the_place_and_the_cause(parse, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        parse(content)
