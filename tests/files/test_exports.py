"""Task lists as planning tools export them: what could change the schedule is used, or else warned of."""

import re

import pytest

from .writers import finish, lines, makespan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OUTLINED = (
    "ID,Name,Duration,Predecessors,{} / 1,Design,10 days,,{} / 2,Phase,10 days,1,{} / 3,Build,10 "
    "days,,{} / 4,Ship,10 days,3,{}"
)
TWO = "ID,Duration,Predecessors / 1,4, / 2,3,"


@pytest.mark.parametrize(
    "headings",
    ["Optimistic (a),Most likely (m),Pessimistic (b)", "O,M,P", "a,m,b", "Min duration,ML,Max duration"],
)
def test_three_points_are_known_under_their_usual_names(plan, headings):
    found = plan(lines(f"Activity,Predecessors,{headings} / A,,4,5,20 / B,A,2,3,9"))
    assert found.estimates.tolist() == [[4, 5, 20], [2, 3, 9]] and found.unit == "days"


@pytest.mark.parametrize(
    "text",
    [
        OUTLINED.format("Outline Level", 1, 1, 2, 1),
        OUTLINED.format("WBS", 1, 2, "2.1", 3),
        OUTLINED.format("WBS", "1.0", "2.0", "2.1", "3.0"),
        OUTLINED.format("Parent", "", "", "Phase", ""),
        OUTLINED.format("Notes", *"    ").replace("Build", "   Build"),
        OUTLINED.format("Notes", *"    ").replace("Build", '"  Build"').replace("Phase,10 days", "Phase,"),
        "WBS ID,Name,Duration,Predecessors / 1,Design,10, / 2,Phase,,1 / 2.1,Build,10, / 3,Ship,10,2",
    ],
)
def test_a_summary_is_no_activity_and_its_links_hold_for_its_parts(plan, text):
    found = plan(lines(text))
    assert (found.names, makespan(found)) == (["Design", "Build", "Ship"], 30)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Activity ID,Original Duration,Predecessors,Relationship Type,Lag / A1,5,,, / A2,3,A1,FS,7", 15),
        ("Activity ID,Original Duration,Predecessors,Type,Lag / A1,5,,, / A2,3,A1,Start to Start,7", 10),
        ("Activity ID,Original Duration,Predecessors,Predecessor Details / A1,5,, / A2,3,A1,A1: FS 7", 15),
        ('ID,Duration,Predecessors,Link type,Lag / 1,5,,, / 2,9,,, / 3,3,"1,2","FS,SS","1,8"', 11),
        ("ID,Duration,Predecessor,Link type,Lag / 1,5,,, / 2,9,,, / 3,3,1,FS,1 / 3,3,2,SS,8", 11),
        ("ID,Duration,Pred 1,Lag 1,Pred 2,Lag 2 / 1,2,,,, / 2,9,,,, / 3,1,1,20,2,1", 23),
        ("ID,Name,Duration,Predecessor,Predecessor 2 / 1,a,2,, / 2,b,9,, / 3,c,1,1,2", 10),
        ("ID,Duration,Successors / 1,4,2FS+1 / 2,3,", 8),
        ("ID,Unique ID,Duration,Unique ID Predecessors / 1,2,4, / 2,1,3,2", 7),
        ("ID,Active,Name,Duration,Predecessors / 1,Yes,Build,5 days, / 2,No,Dropped,40 days,1", 5),
        ("ID,Duration,Predecessors,Status / 1,5,,Not started / 2,40,1,Cancelled", 5),
        ("ID,Name,Duration,Unit,Predecessors / 1,Dig,2,weeks, / 2,Pour,3,days,1", 13),
        ("ID,Duration,Predecessors / 1,1 mon, / 2,4 hrs,1FS+1 wk", 25.5),
        ("ID,Duration,Predecessors / 1,2 wks, / 2,1 wk,1FS+5 days", 4),
        ("ID,Duration,Predecessors,Milestone / 1,4,,No / 2,,1FS+1,Yes", 5),
        ("Ref,Duration,Predecessors / a,4, / b,3,a", 7),
        ("\u2116,Task,Duration,Predecessors / 1,a,4, / 2,b,3,1", 7),
        ("Task,Start,Finish,Predecessors / a,2026-03-05,2026-03-10, / b,2026-03-11,2026-03-11,a", 5),
        ("Project,ID,Duration,Predecessors / X,1,4, / X,2,3,1 / Y,1,1, / Y,2,5,1", 7),
        ("ID,Duration,Predecessors / 1,1w 2d, / 2,~0,1 / 3,1d 4h,2", 8.5),
        ("Activity,Time (weeks),Immediate Predecessors / A,2, / B,3, / C,1,A & B / D,1,A and C", 5),
        ("task_id,duration_days,dependencies / T1,2,[] / T2,3,['T1']", 5),
        (
            (
                "ID,Mode,Duration,Predecessors,Start / 1,Auto,1,,2026-03-02 / 2,Manually "
                "Scheduled,1,1,2026-03-09"
            ),
            6,
        ),
        ("ID,Duration,Predecessors / 1,30:00:00, / 2,1:30,1", 31.5),
        ("ID,Duration,Predecessors,Probability / 1,4,, / 2,3,1,30% / 3,1,2,1", 5),
        (TWO + "1-SS", 4),
        (TWO + "1-FS=P-1D", 6),
        (TWO + "1-FF>P2D", 6),
        (TWO + "1 (FS+2)", 9),
        (TWO + "1+2d", 9),
        (TWO + "1FS+50%", 9),
        (TWO + "1SS+75%", 6),
    ],
)
def test_the_nominal_makespan_uses_every_column(plan, text, expected):
    assert makespan(plan(lines(text))) == expected


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("Task,Duration,Predecessors / a,4, / b,3,1 / c,1,2", 8, "the first task is 1"),
        ("Task,Duration,Predecessors / a,4, / b,3,2 / c,1,3", 8, "the first task is 2"),
        ("Pos,Task,Duration,Predecessors / 10,a,4, / 20,b,3,10", 7, "entries of the column 'Pos'"),
        (
            TWO + "1 /  /  / ID,Name,Default role,e-mail,Phone / 0,Mason,Default:0,,",
            7,
            "Row 6 starts another table",
        ),
        (TWO + "1 /  / Resources / Who,Rate / Mason,30", 7, "Row 5 starts another table"),
        ("ID,Duration,Predecessors,Calendar,Std dev / 1,4,,7 days,1", 4, "'Calendar' and 'Std dev'"),
        ("ID,Duration,Predecessors,Unit / 1,4,,m3 / 2,3,1,m", 7, "Column 'Unit' is not used"),
        ("ID,Duration,Predecessors,Active / 1,4,,maybe", 4, "Column 'Active' is not used"),
        ("ID,Duration,Predecessors,Level / 1,2,,0 / 2,9,1,1", 11, "No outline is read"),
        ("ID,Duration,Predecessors,Start / 1,4,,03/04/2026", 4, "the day or the month"),
        ("ID,Duration,Predecessors,Not before / 1,4,,2026-03-09", 4, "Without a start date"),
        (
            (
                "ID,Predecessors,Start,Finish / 1,,2026-03-02,2026-03-03 / 2,,2026-03-02,2026-03-02 / "
                "3,2,2026-03-03,2026-03-03"
            ),
            2,
            "span the rows below",
        ),
        ("ID,Task,Start,End,Predecessors / 1,Phase,,, / 2,a,2026-03-02,2026-03-04,", 3, "Titles"),
        (
            "Task,Duration,Predecessors,Start,End / a,2,,2026-03-02,2026-03-04",
            2,
            "is 2026-03-03, but the file stores 2026-03-04",
        ),
        ("Task,Duration,Predecessors / EARTHWORKS,, / a,4,", 4, "Titles"),
        ("ID,Duration,Predecessors,Active / 1,4,,y / 2,9,1,n / 3,3,2,y", 4, "no longer wait"),
        ("ID,Duration,Predecessors,Outline level / 1,,,1 / 2,3,1,2", 3, "its own part"),
        ("ID,Duration,Predecessors,% Complete / 1,4,,100% / 2,10,1,30%", 7, "no status date"),
    ],
)
def test_what_is_guessed_or_left_out_is_named_in_a_warning(plan, recwarn, text, expected, warning):
    assert makespan(plan(lines(text))) == expected
    assert any(warning in str(each.message) for each in recwarn)


def test_columns_in_another_language_or_without_headings_can_be_named(plan):
    german, bare = lines("Plan / Vorgang;Vorg\u00e4nger;Dauer / a;;4 / b;a;2,5"), lines("a,,4 / b,a,2.5")
    for text in (german, bare):
        with pytest.raises(ValueError, match="--column duration="):
            plan(text)
    by_heading = {"name": "vorgang", "predecessors": "Vorg\u00e4nger", "duration": "Dauer"}
    assert makespan(plan(german, columns=by_heading)) == 6.5
    for text in (german, bare):
        assert makespan(plan(text, columns={"id": 1, "predecessors": 2, "duration": "3"})) == 6.5
    with pytest.raises(ValueError, match="no column 'Tage' for duration"):
        plan(german, columns=by_heading | {"duration": "Tage"})
    with pytest.raises(ValueError, match="'length' is no role"):
        plan(german, columns={"length": 3})


@pytest.mark.parametrize(
    "rest",
    ["Crash time,Normal cost,Crash cost / A,,4,2,$100,$300", "Crash limit,Crash cost per week / A,,4,2,500"],
)
def test_the_price_of_time_is_read_per_unit_or_from_totals(plan, rest):
    (task,) = plan(lines(f"Activity,Predecessors,Normal time,{rest}")).tasks
    assert (task.crash_limit, task.crash_cost) == (2, 100)


def test_a_role_can_be_switched_off(plan):
    with pytest.warns(UserWarning, match="'Active'"):
        assert makespan(plan(lines("ID,Duration,Predecessors,Active / 1,4,,no"), columns={"active": ""})) == 4


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2026-03-02", "2026-03-13"),
        ("3/2/26", "3/13/26"),
        ("02/03/2026", "13/03/2026"),
        ("Mon 3/2/26", "Fri 3/13/26 5:00 PM"),
        ("02.03.2026", "13.03.2026"),
        ("02-Mar-26 A", "13-Mar-26*"),
        ('"March 2, 2026"', "13th March 2026"),
        ("46083", "46094"),
    ],
)
def test_stored_dates_give_the_start_in_any_spelling(plan, start, end):
    found = plan(lines(f"ID,Duration,Predecessors,Start,Finish / 1,10,,{start},{end}"))
    assert finish(found) == "2026-03-13 17:00" and f"{found.projects[0].finish:%F}" == "2026-03-13"


@pytest.mark.parametrize(
    ("rest", "options", "expected"),
    [
        (" / 1,6,", {}, "2026-03-09 17:00"),
        (" / 1,6,", {"workdays": "mon-sat"}, "2026-03-07 17:00"),
        (" / 1,6,", {"workdays": "sun-thu", "holidays": ["2026-03-03"]}, "2026-03-10 17:00"),
        (" / 1,20 h,", {}, "2026-03-04 12:00"),
        (" / 1,5, / 2,1,1FS+3 edays", {}, "2026-03-10 17:00"),
        (" / 1,5, / 2,1,1FS+2 edays", {}, "2026-03-09 17:00"),
        (" / 1,4 d, / 2,4 ed,1 / 3,1 d,2", {}, "2026-03-10 17:00"),
        (" / 1,6 edays,", {}, "2026-03-08 00:00"),
        (",Not before / 1,1,, / 2,2,1,2026-03-10", {}, "2026-03-11 17:00"),
        (",Constraint Type,Constraint Date / 1,2,,Start No Earlier Than,2026-03-10", {}, "2026-03-11 17:00"),
        (
            ",Primary Constraint,Primary Constraint Date / 1,2,,Finish On or After,2026-03-10",
            {},
            "2026-03-10 17:00",
        ),
        (",Start / 1,1,,2026-03-02 / 2,2,,2026-03-10 / 3,1,1,2026-03-20", {}, "2026-03-11 17:00"),
        (
            ",Start / 1,1,,2026-03-02 / 2,1,1,2026-03-20",
            {"columns": {"not_before": "Start"}},
            "2026-03-20 17:00",
        ),
        (",Actual Finish / 1,9,,2026-02-26 / 2,1,1,NA", {}, "2026-03-02 17:00"),
        (",Remaining Duration / 1,9,,0 / 2,5,1,2 / 3,1,2,1", {}, "2026-03-04 17:00"),
        (",% Complete,Finish / 1,9,,1,2026-02-26 / 2,1,1FS+3,0,", {}, "2026-03-04 17:00"),
        (",% Complete / 1,10,,60 / 2,5,1SS+8,0", {}, "2026-03-10 17:00"),
    ],
)
def test_dates_follow_the_calendar_the_constraints_and_the_progress(plan, rest, options, expected):
    assert finish(plan(lines("ID,Duration,Predecessors" + rest), start="2026-03-02", **options)) == expected


def test_a_second_table_gives_ranges_in_time_or_in_percent_and_they_scale_with_what_remains(plan, save):
    tasks = lines("ID,Duration,Predecessors,% Complete / A,10,,50% / B,10,A, / C,10,B, / D,10,C, / E,10,D,")
    ranges = save(
        lines("Activity ID;Min;Likely;Max / a;8;;2,5 wks / B;80%;;150% / C;-10%;;+20% / D;1;2;3"), "r.csv"
    )
    found = plan(tasks, ranges=ranges, spread=(0.5, 2), start="2026-03-02")
    assert found.estimates.tolist() == [[4, 5, 6.25], [8, 10, 15], [9, 10, 12], [1, 2, 3], [5, 10, 20]]


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ("id,min,max / 7,1,5", "r.csv: row 2, column 'id': no activity has the id '7'"),
        ("id,min,max / 1,1,5 / 1,2,6", "already has a range in row 2"),
        ("id,min,max / 1,5,6", "the estimates are 5, 4 and 6"),
        ("id,max / 1,5", "needs the columns id, optimistic and pessimistic"),
    ],
)
def test_a_bad_table_of_ranges_is_refused(plan, save, ranges, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        plan(lines(TWO + "1"), ranges=save(lines(ranges), "r.csv"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Task,Duration,Predecessors / a,4, /  / b,3,1", {}, "--column id="),
        ("Task,Duration,Predecessors / a,4, / a,3, / b,1,a", {}, "could mean several activities"),
        ("ID,Duration,Predecessors,Link type / 1,4,, / 2,3,1,after", {}, "'after' is no kind of link"),
        ("ID,Duration,Predecessors,Unit / 1,4,,days / 2,3,1,sprints", {}, "'sprints' is not a unit of time"),
        ("ID,Duration,Predecessors / 1,2 wks, / 2,3,1", {}, "'3' has no unit"),
        ("ID,Duration,Predecessors,Parent / 1,1,,2 / 2,1,,1", {}, "runs in a circle"),
        ("ID,Duration,Predecessors,Active / 1,4,,no", {}, "no active task"),
        ("ID,Predecessors,Start,Finish / 1,,3/4/26,3/5/26", {}, "date order option"),
        ("ID,Start,End,Predecessors / 1,,, / 2,2026-03-02,2026-03-04,1", {}, "'1', which has no duration"),
        (TWO, {"project": "X"}, "there is no project 'X'"),
        (TWO, {"start": "3/4/2026"}, "a date such as 2026-03-31"),
        (TWO, {"workdays": "5"}, "like mon-fri"),
        (TWO, {"sheet": "Tasks"}, "not a workbook"),
    ],
)
def test_what_cannot_be_settled_is_refused(plan, recwarn, text, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        plan(lines(text), **options)
