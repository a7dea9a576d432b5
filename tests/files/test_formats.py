"""What the formats have in common, and their calendars, links and limits."""

import datetime
import io
import re
import zipfile

import numpy as np
import pytest

from mdmjax._files.schedules import read_schedule
from mdmjax._files.table import Options
from mdmjax.projects._planning import plan_of
from mdmjax.projects._stored import compare_with_stored

from .writers import (
    EVERY_DAY,
    finish,
    lines,
    makespan,
    project_xml,
    workbook,
    xer,
    xer_calendar,
    xer_link,
    xer_task,
    xml_task,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = [
    ["ID", "Name", "Duration", "Predecessors"],
    [1, "T1", 4],
    [2, "T2", 1.125, "1SS+2"],
    [3, "T3", 3, "1,2FF-1"],
]
TASKS = [
    xml_task(1, 4),
    xml_task(2, 1.125, [{"PredecessorUID": 101, "Type": 3, "LinkLag": 9600, "LagFormat": 7}]),
    xml_task(3, 3, [1, {"PredecessorUID": 102, "Type": 0, "LinkLag": -4800}]),
]
FILES = {
    "workbook": workbook(Notes=[["Draft"]], Tasks=[["The plan"], [], *ROWS]),
    "xml": project_xml([xml_task(0, 7, OutlineLevel=0, UID=0), *TASKS, {"UID": 9, "IsNull": 1}]),
    "xer": xer(
        [xer_task(1, 4), xer_task(2, 1.125), xer_task(3, 3), xer_task(4, 99, task_type="TT_LOE")],
        [xer_link(1, 2, "SS", 2), xer_link(1, 3), xer_link(2, 3, "FF", -1), xer_link(4, 3)],
    ),
}


def rezipped(data, name, change):
    source, target = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for part in source.namelist():
            archive.writestr(part, change(source.read(part)) if name in part else source.read(part))
    return target.getvalue()


@pytest.mark.parametrize("form", FILES)
def test_every_format_gives_the_same_plan_whatever_the_file_is_called(plan, form):
    found = plan(FILES[form], "export.dat")
    assert (found.names, found.nominal.tolist()) == (["T1", "T2", "T3"], [4, 1.125, 3])
    assert found.links == [(0, 1, "SS", 2), (0, 2, "FS", 0), (1, 2, "FF", -1)]


def exception(first, last, **fields):
    period = {"FromDate": f"{first}T00:00:00", "ToDate": f"{last}T23:59:00"}
    return {"Exceptions": {"Exception": {"TimePeriod": period, "DayWorking": 0, **fields}}}


@pytest.mark.parametrize(
    ("calendar", "days_off"),
    [
        (exception("2026-03-03", "2026-03-04", Type=1), ["2026-03-03", "2026-03-04"]),
        (exception("2025-06-01", "2027-12-31", Type=2, Month=0, MonthDay=1), ["2026-01-01", "2027-01-01"]),
        (
            exception("2026-01-01", "2027-12-31", Type=3, Month=10, MonthItem=7, MonthPosition=3),
            ["2026-11-26", "2027-11-25"],
        ),
        (exception("2026-03-20", "2026-06-30", Type=4, Period=2, MonthDay=15), ["2026-04-15", "2026-06-15"]),
        (
            exception("2026-03-01", "2026-04-30", Type=5, MonthItem=8, MonthPosition=4),
            ["2026-03-27", "2026-04-24"],
        ),
        (exception("2026-03-02", "2026-03-20", Type=6, Period=2, DaysOfWeek=8), ["2026-03-04", "2026-03-18"]),
        (exception("2026-03-02", "2026-03-06", Type=7, Period=3), ["2026-03-02", "2026-03-05"]),
    ],
)
def test_recurring_holidays_fall_on_their_days(plan, calendar, days_off):
    exceptions = plan(project_xml(TASKS, calendar)).clock.calendar.exceptions
    assert [str(datetime.date.fromordinal(day)) for day, hours in exceptions if not hours] == days_off


SATURDAYS = {"UID": 2, "BaseCalendarUID": 1, "WeekDays": {"WeekDay": {"DayType": 7, "DayWorking": 1}}}


@pytest.mark.parametrize(
    ("tasks", "settings", "expected"),
    [
        (
            [xml_task(1, 5), xml_task(2, 1, [{"PredecessorUID": 101, "LinkLag": 43200, "LagFormat": 8}])],
            {},
            "03-10 17",
        ),
        (
            [xml_task(1, 4), xml_task(2, 1, [{"PredecessorUID": 101, "LinkLag": 50, "LagFormat": 51}])],
            {},
            "03-10 17",
        ),
        ([xml_task(1, 4), xml_task(2, 12, [1], DurationFormat=8), xml_task(3, 1, [2])], {}, "03-10 17"),
        ([xml_task(1, 1), xml_task(2, 40, [1], Active=0)], {}, "03-02 17"),
        ([xml_task(1, 1, ConstraintType=4, ConstraintDate="2026-03-07T08:00:00")], {}, "03-09 17"),
        (
            [
                xml_task(1, 9, ConstraintType=4, ConstraintDate="2026-03-04T08:00:00"),
                xml_task(2, 1, OutlineLevel=2),
            ],
            {},
            "03-04 17",
        ),
        ([xml_task(1, 1, Manual=1, Start="2026-03-05T13:00:00")], {}, "03-06 12"),
        (
            [xml_task(1, 9, PercentComplete=10, RemainingDuration="PT16H0M0S")],
            {"StatusDate": "2026-03-10T17:00:00"},
            "03-12 17",
        ),
        ([xml_task(1, 7, CalendarUID=2), xml_task(2, 1, [1])], {"other_calendars": [SATURDAYS]}, "03-10 17"),
        ([xml_task(1, 3)], {"calendar": exception("2026-03-03", "2026-03-04")}, "03-06 17"),
    ],
)
def test_microsoft_projects_fields_move_the_finish(plan, tasks, settings, expected):
    assert finish(plan(project_xml(tasks, **settings))) == f"2026-{expected}:00"


def test_custom_duration_fields_named_like_the_three_points_give_a_range(plan):
    aliases = [{"FieldID": 1, "Alias": "Optimistic Duration"}, {"FieldID": 3, "Alias": "Pessimistic Dur."}]
    values = [{"FieldID": 1, "Value": "PT16H0M0S"}, {"FieldID": 3, "Value": "PT72H0M0S"}]
    text = project_xml(
        [xml_task(1, 4, ExtendedAttribute=values)], ExtendedAttributes={"ExtendedAttribute": aliases}
    )
    assert plan(text).estimates.tolist() == [[2, 4, 9]]


def test_a_link_from_the_start_of_a_summary_follows_its_first_activity(plan):
    rows = "ID,Duration,Predecessors,Outline Level / 1,5,,1 / 2,,,1 / 3,2,1FS+1,2 / 4,2,1,2 / 5,9,2SS+1,1"
    assert makespan(plan(lines(rows))) == 15


@pytest.mark.parametrize(("override", "expected"), [("N", "03-17"), ("Y", "03-13")])
def test_primaveras_work_under_way_waits_for_its_predecessors_unless_progress_overrides(
    plan, override, expected
):
    started = {"status_code": "TK_Active", "remain_drtn_hr_cnt": 16, "act_start_date": "2026-03-03 08:00"}
    project = {"proj_id": 1, "plan_start_date": "2026-03-02 08:00", "last_recalc_date": "2026-03-09 08:00"}
    options = {"proj_id": 1, "sched_progress_override": override}
    text = xer(
        [xer_task(1, 5), xer_task(2, 9, **started)],
        [xer_link(1, 2)],
        PROJECT=[project],
        SCHEDOPTIONS=[options],
    )
    assert finish(plan(text)) == f"2026-{expected} 17:00"


@pytest.mark.parametrize(("lag_calendar", "expected"), [("Predecessor", "03-09"), ("Successor", "03-11")])
def test_primaveras_calendars_inherit_holidays_and_carry_the_lags(plan, lag_calendar, expected):
    calendars = [
        xer_calendar(1, base_clndr_id=3),
        xer_calendar(2, EVERY_DAY),
        xer_calendar(3, holidays=[46087]),
    ]
    tasks = [xer_task(1, 5, clndr_id=2), xer_task(2, 1), xer_task(3, 1)]
    options = {"proj_id": 1, "sched_calendar_on_relationship_lag": f"rcal_{lag_calendar}"}
    found = plan(xer(tasks, [xer_link(1, 2, days=2)], CALENDAR=calendars, SCHEDOPTIONS=[options]))
    assert finish(found) == f"2026-{expected} 17:00"
    assert found.nominal[0] == 4  # its Friday is the project's holiday


def test_one_project_of_several_waits_for_the_stored_dates_of_the_others(plan):
    projects = [
        {"proj_id": k, "proj_short_name": f"P{k}", "plan_start_date": "2026-03-02 08:00"} for k in (1, 2)
    ]
    tasks = [xer_task(1, 2, early_end_date="2026-03-04 17:00"), xer_task(2, 1, proj_id=2)]
    text = xer(tasks, [xer_link(1, 2)], PROJECT=projects)
    with pytest.warns(UserWarning, match="is 2026-03-03, but the file stores 2026-03-04"):
        assert (makespan(plan(text)), makespan(plan(text, project="p1"))) == (3, 2)
    second = plan(text, project="P2")
    assert (second.names, makespan(second)) == (["T2"], 4)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("2026-03-04,2026-03-06", None),
        ("2026-03-09,2026-03-11", "starts 'b' 3 days later than its links need"),
        ("2026-03-03,2026-03-05", "starts 'b' 1 day sooner than its links allow"),
        ("2026-03-04,2026-03-10", "'b' spans 5 days of the project's calendar and not 3 days"),
    ],
)
def test_a_difference_from_the_stored_finish_is_traced_to_its_activity(plan, recwarn, second, cause):
    found = plan(
        lines(f"Task,Duration,Predecessors,Start,Finish / a,2,,2026-03-02,2026-03-03 / b,3,a,{second}")
    )
    (comparison,) = compare_with_stored(found)
    assert [cause in text for text in comparison.causes] == [True] * bool(cause)
    assert [cause in str(each.message) for each in recwarn] == [True] * bool(cause)


ENTITY = '<?xml version="1.0"?><!DOCTYPE Project [<!ENTITY a "b">]><Project><Name>&a;</Name></Project>'
REFUSED = {
    "Save it as .xlsx": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "declares entities": ENTITY,
    "entities, so it is not read": ENTITY.encode("utf-16"),
    "its XML declares": rezipped(
        FILES["workbook"], "sheet2", lambda xml: b'<!DOCTYPE a [<!ENTITY a "b">]>' + xml
    ),
    "workbook is damaged": FILES["workbook"][:-40],
    "save it again": rezipped(FILES["workbook"], "sheet2", lambda xml: xml[:-99]),
    "the unpacked workbook is over the limit": rezipped(
        FILES["workbook"], "sheet1", lambda xml: xml + b" " * 2 * 10**6
    ),
    "the file is over the limit of 2 MB": b"a" * (2 * 10**6 + 1),
    "200,000 rows": "a\n" * 200_001,
    "16,384 columns": "a," * 20_000,
    "100,001 tasks": "id,predecessors,duration\n" + "".join(f"{k},,1\n" for k in range(100_001)),
    "the limit is 100,000": "<Project>" + "<Task></Task>" * 100_001,
    "more than 100 levels": project_xml([xml_task(k, 1, OutlineLevel=k) for k in range(1, 102)]),
    "XML is damaged or cut short": FILES["xml"][:-20],
    "Primavera XML has no project": "<?xml version='1.0'?><APIBusinessObjects/>",
    "task 1: Duration is '4 days'": FILES["xml"].replace("PT32H0M0S", "4 days"),
    "no closing %E": FILES["xer"][:-30],
    "line 10: target_drtn_hr_cnt is '-32'": FILES["xer"].replace("\t32\t32", "\t-32\t32"),
    "no working time": project_xml(TASKS, {"WeekDays": {"WeekDay": [{"DayType": d} for d in range(1, 8)]}}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_damaged_unsafe_or_oversized_file_is_refused(plan, monkeypatch, message):
    for module in ("text", "workbook"):
        monkeypatch.setattr(f"mdmjax._files.{module}.MAX_FILE_BYTES", 2 * 10**6)
    with pytest.raises(ValueError, match=re.escape(message)):
        plan(REFUSED[message])


@pytest.mark.parametrize("name", ["summaries.xml", "summaries.xlsx"])
def test_the_public_plan_with_summaries_takes_its_stored_29_days(public_data, name):
    found = plan_of(read_schedule(public_data / "schedules" / name, Options()))
    assert (len(found.names), makespan(found)) == (8, 29)
    assert "on a day off" in compare_with_stored(found)[0].causes[0]


def test_the_public_xer_has_primaveras_dates_but_for_its_mandatory_finish(public_data, recwarn):
    schedule = read_schedule(public_data / "schedules/two_projects.xer", Options())
    small, large = compare_with_stored(plan_of(schedule))
    assert str(small.ours) == "2026-04-09 09:40:00" and str(large.stored) == "2026-04-15 17:00:00"
    assert any("'task 116771'" in cause and "date constraint" in cause for cause in large.causes)

    schedule.links = [link for link in schedule.links if schedule.tasks[link.successor].id != "M1040"]
    found = plan_of(schedule)
    finishes = found.times(found.nominal)[1]
    errors = [finishes[i] - found.clock.time(t.finish) for i, t in enumerate(found.tasks) if not t.finished]
    assert len(found.tasks) == 695 and finish(found) == "2026-04-15 17:00"
    assert np.mean(np.abs(errors) < 1e-3) > 0.95  # the rest are scheduled as late as possible
