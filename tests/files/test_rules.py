"""The scheduling rules of Microsoft Project and Primavera. Every plan starts on Monday 2 March 2026."""

import importlib.util
import re
import shutil
import subprocess
import sys

import pytest

from .test_formats import FILES, exception
from .writers import (
    EVERY_DAY,
    elements,
    finish,
    makespan,
    project_xml,
    xer,
    xer_calendar,
    xer_link,
    xer_task,
    xml_task,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*no status date")
needs_mpxj = pytest.mark.skipif(
    not (shutil.which("java") and importlib.util.find_spec("mpxj")), reason="needs Java and MPXJ"
)


def at(day, hour=8):
    return f"2026-{day}T{hour:02}:00:00"


def link(number, kind=1, lag=0, form=7, **fields):
    return {"PredecessorUID": 100 + number, "Type": kind, "LinkLag": lag, "LagFormat": form, **fields}


def without(task, name):
    return {key: value for key, value in task.items() if key != name}


DONE_EARLY = xml_task(1, 1, PercentComplete=100, Start=at("01-05"), Finish=at("01-05", 17))
UNDER_WAY = {"ActualStart": at("03-02"), "PercentComplete": 20}


@pytest.mark.parametrize(
    ("tasks", "expected"),
    [
        ([DONE_EARLY, xml_task(2, 5)], "03-06"),
        ([xml_task(1, 1, Manual=1, Start=at("01-05")), xml_task(2, 5, Start=at("03-02"))], "03-06"),
        ([xml_task(1, 5, Manual=1, Start=at("02-16")), xml_task(2, 1, [1], Start=at("02-23"))], "02-23"),
        ([xml_task(1, 10, PercentComplete=0, ActualStart=at("04-01"))], "04-14"),
        ([xml_task(1, 2, PercentComplete=0, ActualStart=at("01-01"), ActualFinish=at("01-01"))], "03-03"),
        ([xml_task(1, 30, DurationFormat=8), xml_task(2, 5, [link(1, 3, 50, 19)])], "03-13"),
        ([without(xml_task(1, 0, Manual=1, Start=at("03-09"), Finish=at("03-20", 17)), "Duration")], "03-20"),
        ([xml_task(1, 0, Duration="P2D"), xml_task(2, 0, [1], Duration="0")], "03-03"),
        ([xml_task(1, 5, **UNDER_WAY, Resume=at("03-09")), xml_task(2, 12, [link(1, 3)])], "03-17"),
        (
            [xml_task(1, 0), xml_task(2, 5, OutlineLevel=2, **UNDER_WAY), xml_task(3, 9, [link(1, 3, 4800)])],
            "03-13",
        ),
    ],
)
def test_microsoft_projects_rules(plan, tasks, expected):
    assert finish(plan(project_xml(tasks))) == f"2026-{expected} 17:00"


@pytest.mark.parametrize(
    ("tasks", "settings", "expected", "warning"),
    [
        (
            [xml_task(1, 5, Start=at("03-02"), Finish=at("03-13", 17)), xml_task(2, 1, [1])],
            {},
            "03-16",
            "split",
        ),
        ([xml_task(1, 5), xml_task(2, 1, [link(1, CrossProject=1)])], {}, "03-06", "not in the file"),
        (
            [xml_task(1, 5), xml_task(2, 5, [1], **UNDER_WAY)],
            {},
            "03-12",
            "wait for their predecessors: 'T2'",
        ),
        ([xml_task(1, 1, Start=at("03-02"))], {"StatusDate": at("03-09")}, "03-09", "is moved up"),
        ([xml_task(1, 1)], {"FinishDate": at("03-02", 12)}, "03-02", "the file stores 2026-03-02 12:00"),
    ],
)
def test_a_rule_that_moves_a_date_is_named(plan, tasks, settings, expected, warning):
    with pytest.warns(UserWarning, match=warning):
        assert finish(plan(project_xml(tasks, **settings))) == f"2026-{expected} 17:00"


def test_a_split_is_a_fixed_delay_that_a_spread_does_not_widen(plan, recwarn):
    text = project_xml([xml_task(1, 4, Start=at("03-02"), Finish=at("03-13", 17))])
    assert plan(text, spread=(0.5, 2)).estimates.tolist() == [[8, 10, 14]]


def test_a_single_exception_outranks_a_recurring_one_and_any_outranks_a_work_week(plan):
    working = exception("2026-03-20", "2026-03-20", Type=1, DayWorking=1)["Exceptions"]["Exception"]
    fridays = exception("2026-03-06", "2026-06-26", Type=6, Period=2, DaysOfWeek=32)["Exceptions"][
        "Exception"
    ]
    text = project_xml([xml_task(1, 14)], {"Exceptions": {"Exception": [working, fridays]}})
    assert finish(plan(text)) == "2026-03-20 17:00"
    march = {"WorkWeek": {"TimePeriod": {"FromDate": at("03-01"), "ToDate": at("03-31")}}}
    derived = {"UID": 2, "BaseCalendarUID": 1, "WorkWeeks": march}
    text = project_xml([xml_task(1, 5)], exception("2026-03-04", "2026-03-04"), [derived], CalendarUID=2)
    assert finish(plan(text)) == "2026-03-09 17:00"


def test_names_are_read_in_the_files_own_encoding_and_quoting(plan):
    text = FILES["xml"].replace('version="1.0"', 'version="1.0" encoding="Shift_JIS"').replace("T1", "設計")
    assert plan(text.encode("shift_jis")).names[0] == "設計"
    text = xer([xer_task(1, 1, task_name='Béton 6"" slab')], CURRTYPE=[{"curr_symbol": "\x81"}])
    assert plan(text.encode("latin-1")).names == ['Béton 6" slab']


def project(number=1, status="03-02", **fields):
    return {
        "proj_id": number,
        "plan_start_date": "2026-03-02 08:00",
        "last_recalc_date": f"2026-{status} 08:00",
        **fields,
    }


def active(days):
    return {"status_code": "TK_Active", "act_start_date": "2026-03-02 08:00", "remain_drtn_hr_cnt": 8 * days}


COMPLETE = {
    "status_code": "TK_Complete",
    "act_start_date": "2026-03-02 08:00",
    "act_end_date": "2026-03-02 17:00",
}
WAITING = (
    [xer_task(1, 10), xer_task(2, 20, **active(15)), xer_task(3, 20)],
    [xer_link(1, 2), xer_link(2, 3, "SS", 15)],
)
SKIPPED = [xer_task(1, 5), xer_task(2, 1, **COMPLETE), xer_task(3, 4)], [xer_link(1, 2), xer_link(2, 3)]
ACROSS = [xer_task(1, 5), *(xer_task(k, 1, proj_id=2, clndr_id=2) for k in (2, 3))], [xer_link(1, 2, days=20)]
EXPECTED = (
    [xer_task(1, 2), xer_task(2, 1, expect_end_date="2026-03-10 17:00"), xer_task(3, 1)],
    [xer_link(1, 2), xer_link(2, 3)],
)


@pytest.mark.parametrize(
    ("network", "projects", "options", "expected"),
    [
        (([xer_task(1, 100, **active(25))], []), [project()], {}, "04-03"),
        (([xer_task(1, 9, **active(6)), xer_task(2, 2)], []), [project(status="02-23")], {}, "03-03"),
        (WAITING, [project(status="03-16")], {}, "05-01"),
        (WAITING, [project(status="03-16")], {"sched_lag_early_start_flag": "N"}, "04-17"),
        (SKIPPED, [project(status="03-09")], {"sched_retained_logic": "Y"}, "03-19"),
        (SKIPPED, [project(status="03-09")], {"sched_retained_logic": "N"}, "03-13"),
        (ACROSS, [project(), project(2)], {}, "04-04"),
        (ACROSS, [project(), project(2)], {"proj_id": 2, "sched_outer_depend_type": "SD_None"}, "03-06"),
        (EXPECTED, [project()], {"sched_use_expect_end_flag": "Y"}, "03-11"),
        (EXPECTED, [project()], {"sched_use_expect_end_flag": "N"}, "03-05"),
        (
            ([xer_task(1, 3), xer_task(2, 2)], [xer_link(1, 2, days=10)]),
            [project(clndr_id=2)],
            {"sched_calendar_on_relationship_lag": "rcal_ProjDefault"},
            "03-17",
        ),
    ],
)
def test_primaveras_rules_and_options(plan, network, projects, options, expected):
    calendars = [xer_calendar(1), xer_calendar(2, EVERY_DAY)]
    text = xer(*network, PROJECT=projects, CALENDAR=calendars, SCHEDOPTIONS=[{"proj_id": 1} | options])
    assert finish(plan(text))[5:10] == expected


def test_the_users_holidays_also_stop_a_lag(plan):
    text = xer([xer_task(1, 1), xer_task(2, 1)], [xer_link(1, 2, days=2)])
    assert finish(plan(text, holidays=["2026-03-03"])) == "2026-03-06 17:00"


MPP = b"\xd0\xcf\x11\xe0" + "Props VarMeta".encode("utf-16-le")
PRIMAVERA_XML = """<?xml version="1.0" encoding="UTF-8"?>
<APIBusinessObjects xmlns="http://xmlns.oracle.com/Primavera/P6/V19.12/API/BusinessObjects">{}</APIBusinessObjects>"""


def primavera_xml():
    hours = {"Start": "08:00:00", "Finish": "15:59:00"}
    days = [
        {"DayOfWeek": f"{day}day", "WorkTime": hours} for day in ("Mon", "Tues", "Wednes", "Thurs", "Fri")
    ]
    week = {"StandardWorkHours": [*days, {"DayOfWeek": "Saturday"}, {"DayOfWeek": "Sunday"}]}
    usual = {
        "CalendarObjectId": 1,
        "Type": "Task Dependent",
        "Status": "Not Started",
        "PlannedStartDate": at("03-02"),
    }
    activities = [
        {
            "Id": f"A{k}",
            "Name": name,
            "ObjectId": k,
            "PlannedDuration": length,
            "RemainingDuration": length,
            **usual,
        }
        for k, name, length in [(1, "基礎", 32), (2, "Roof", 24)]
    ]
    relation = {
        "ObjectId": 1,
        "PredecessorActivityObjectId": 1,
        "SuccessorActivityObjectId": 2,
        "Type": "Finish to Start",
        "Lag": 8,
    }
    dates = {"DataDate": at("03-02"), "PlannedStartDate": at("03-02"), "ActivityDefaultCalendarObjectId": 1}
    calendar = {"ObjectId": 1, "Name": "Five", "Type": "Global", "HoursPerDay": 8, "StandardWorkWeek": week}
    body = {"Id": "P1", "ObjectId": 1, **dates, "Activity": activities, "Relationship": relation}
    return PRIMAVERA_XML.format(elements(Calendar=calendar, Project=body))


@pytest.mark.parametrize("content", [MPP, primavera_xml()], ids=["mpp", "xml"])
@pytest.mark.parametrize(
    ("missing", "advice"), [("importlib.util.find_spec", r"\.\[mpxj\]"), ("shutil.which", "Java")]
)
def test_without_mpxj_or_java_the_error_says_what_to_install(plan, monkeypatch, content, missing, advice):
    monkeypatch.setattr(missing, lambda *_, **__: None)
    with pytest.raises(ImportError, match=f"{advice}.*Or export the project as"):
        plan(content)


@needs_mpxj
@pytest.mark.slow
def test_mpxj_converts_primaveras_xml_and_reports_a_damaged_mpp(plan):
    found = plan(primavera_xml())
    assert (found.names, makespan(found), finish(found)) == (["基礎", "Roof"], 8, "2026-03-11 16:00")
    with pytest.raises(ValueError, match="MPXJ cannot read it"):
        plan(MPP)


@needs_mpxj
@pytest.mark.slow
def test_seeded_plans_have_mpxjs_dates_but_for_named_rules(pytestconfig):
    pytest.importorskip("jpype")
    command = [sys.executable, "-m", "benchmarks.scheduling_rules", "100"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert done.returncode == 0, done.stdout + done.stderr
    assert sum(map(int, re.findall(r"(\d+) of 50 plans agree", done.stdout))) >= 75
