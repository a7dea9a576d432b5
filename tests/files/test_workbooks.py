"""Workbooks, as their user sees them."""

import datetime

import pytest
from openpyxl.styles import Alignment

from mdmjax import appointments

from .test_formats import ROWS, rezipped
from .writers import makespan, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TWO = [["ID", "Duration", "Predecessors", "Notes"], [1, 5], [2, 3, 1]]
LOG = [["Type", "Minutes"], ["New", 30], ["New", 40], ["Review", 10], ["Review", 12]]


def test_a_workbooks_formats_give_the_outline_the_units_and_the_progress(plan):
    def edit(book):
        book["A"]["A3"].alignment = Alignment(indent=1)
        book["A"]["B3"].number_format = '0" weeks"'
        book["A"]["D3"].number_format = "0%"

    header = ["Task", "Duration", "Predecessors", "% Complete", "Start"]
    rows = [header, ["Phase"], ["Dig", 2, None, 0.01, datetime.date(2026, 3, 2)], ["Pour", "1 day", "Phase"]]
    found = plan(workbook(edit, A=rows), start="2026-03-02")
    assert found.names == ["Dig", "Pour"] and makespan(found) == pytest.approx(10.9)


def test_rows_grouped_under_a_summary_are_its_parts(plan):
    def edit(book):
        book["A"].sheet_properties.outlinePr.summaryBelow = False
        book["A"].row_dimensions[3].outlineLevel = 1

    rows = [["Task", "Duration", "Predecessors"], ["Phase", 2], ["Dig", 2], ["Pour", 1, "Phase"]]
    assert plan(workbook(edit, A=rows)).names == ["Dig", "Pour"]


def test_sheets_can_be_named_and_links_may_have_a_sheet_of_their_own(plan):
    two = workbook(Old=ROWS[:2], New=ROWS)
    with pytest.warns(UserWarning, match="Sheet 'Old' is read, and not 'New'"):
        assert makespan(plan(two)) == 4
    assert makespan(plan(two, sheet="new")) == 7
    with pytest.raises(ValueError, match="the sheets are 'Old' and 'New'"):
        plan(two, sheet="Tasks")
    tasks = [
        ["Activity ID", "Activity Status", "Activity Name", "Original Duration(d)", "(*)Start"],
        ["A1", "Not Started", "a", 5],
        ["A2", "Not Started", "b", 3],
    ]
    links = [
        ["pred_task_id", "task_id", "pred_type", "lag_hr_cnt"],
        ["Predecessor", "Successor", "Relationship Type", "Lag(h)"],
        ["A1", "A2", "FS", 16],
    ]
    assert makespan(plan(workbook(TASK=tasks, TASKPRED=links))) == 10


@pytest.fixture
def lengths(save):
    def lengths(content):
        return {name: own.tolist() for name, own in appointments.read(save(content)).durations.items()}

    return lengths


def test_a_merged_cell_belongs_to_each_of_its_rows(plan, lengths):
    assert makespan(plan(workbook(lambda book: book["A"].merge_cells("C3:C4"), A=[*TWO, [3, 9]]))) == 14

    def merge(book):
        for area in ("A1:B1", "A3:A4", "A5:A6"):
            book["A"].merge_cells(area)

    assert lengths(workbook(merge, A=[["March"], *LOG])) == {"New": [30, 40], "Review": [10, 12]}


def test_a_log_is_its_visible_rows_but_a_plan_keeps_its_hidden_tasks(plan, lengths):
    def hide(book):
        book["A"].row_dimensions[3].hidden = True

    def fold(book):
        book["A"].row_dimensions.group(3, hidden=True)

    assert lengths(workbook(hide, A=LOG))["New"] == [30]
    assert lengths(workbook(fold, A=LOG))["New"] == [30, 40]
    with pytest.warns(UserWarning, match="filtered rows count as part of the plan: 3"):
        assert makespan(plan(workbook(hide, A=TWO))) == 8


def with_value(value, recalculated):
    """A workbook whose formula for the second duration stores this value."""
    content = rezipped(
        workbook(A=[*TWO[:2], [2, "=B2*2", 1]]),
        "sheet1",
        lambda xml: xml.replace(b"<v />", value).replace(b"<v></v>", value),
    )
    flag = b"" if recalculated else b'fullCalcOnLoad="1"'
    return rezipped(content, "workbook.xml", lambda xml: xml.replace(b'fullCalcOnLoad="1"', flag))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workbook(A=[*TWO, [3, 1, "=A3"]]), "formula in C4 was never calculated"),
        (with_value(b"<v>0</v>", recalculated=False), "formula in B3 was never calculated"),
        (workbook(A=[*TWO, [3, 1, "#N/A"]]), "cell C4 holds the error #N/A"),
        (workbook(A=[*TWO, ["#REF!", 1]]), "cell A4 holds the error #REF!"),
    ],
    ids=range(4),
)
def test_a_formula_without_a_value_is_refused_by_its_cell(plan, content, message):
    with pytest.raises(ValueError, match=message):
        plan(content)


def test_a_calculated_formula_counts_and_a_broken_one_spoils_nothing_else(plan, lengths):
    assert makespan(plan(with_value(b"<v>10</v>", recalculated=False))) == 15
    assert makespan(plan(with_value(b"<v>0</v>", recalculated=True))) == 5
    assert makespan(plan(workbook(A=[*TWO, [3, 1, 2, "#DIV/0!"]]))) == 9
    with pytest.warns(UserWarning, match="B6 holds the error #VALUE!"):
        assert lengths(workbook(A=[*LOG, ["New", "#VALUE!"]]))["New"] == [30, 40]


def test_a_visit_may_end_at_midnight(lengths):
    times = datetime.datetime(2026, 3, 2, 23, 40), datetime.datetime(2026, 3, 3)
    assert lengths(workbook(A=[["Type", "Start", "End"], ["New", *times]])) == {"New": [20]}


@pytest.mark.parametrize(
    ("value", "form"),
    [
        (30, 'General" hours"'),
        (30, r"0.0\ \h"),
        (30, '#,##0" hrs"_);(#,##0" hrs")'),
        (30, '[=1]0" hour";0" hours"'),
        (datetime.timedelta(hours=30), "[h]:mm:ss"),
    ],
)
def test_a_cells_format_gives_its_unit(plan, value, form):
    def edit(book):
        book["A"]["B2"].number_format = form

    found = plan(workbook(edit, A=[TWO[0], [1, value]]))
    assert (makespan(found), found.unit) == (30, "hours")


def test_a_sheet_with_too_many_cells_is_refused_unparsed(plan):
    cells = b"<row>" + b"<c/>" * 5_000_001 + b"</row></sheetData"
    with pytest.raises(ValueError, match="5,000,000 cells"):
        plan(rezipped(workbook(A=TWO), "sheet1", lambda xml: xml.replace(b"</sheetData>", cells)))
