"""`mdmjax appointments`: its schedules and timetables, and its page and table."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from .samples import LOG, NAME, SESSION, VISITS, Page, rows_of


def test_appointments_from_columns_of_unequal_length(run):
    status, out, err = run("appointments", "visits.csv", VISITS, "--horizon", "30", "--json")
    facts = json.loads(out)
    assert status == 0 and err.startswith("warning: Column 'Day'") and facts["patients"] == ["Ana", "Ben"]
    # On the long day Ben waits 20 - s and overtime is 5, so Ana gets 20 or more; the short day costs nothing.
    assert facts["cost"] == pytest.approx(2.5, rel=1e-6) and facts["lower"] == pytest.approx(2.5, rel=1e-6)
    np.testing.assert_allclose(facts["slots"], [20, 10], atol=1e-4)
    assert facts["schedules"]["in proportion to the means"]["worst_case"]["cost"] == pytest.approx(3.5)


def test_the_appointments_report_shows_the_schedule_and_obeys_the_weights(run):
    status, out, _ = run("appointments", "visits.csv", VISITS, "--horizon", "30", "--overtime", "3")
    assert status == 0 and "cost: 7.5000" in out and "independent" in out
    assert re.search(r"Ben +2 +10\.00 +20\.00 +10\.00", out)


def test_a_log_gives_a_timetable_beside_the_current_one(run, facts):
    found = facts("appointments", LOG, *SESSION, "--current", "New=10,Review=10", "--overtime", "0.5")
    # With both seen at 8:00 and 8:10, the long day has 20 of waiting and 10 of overtime. Booked at 8:30, the
    # review never waits, and always runs 10 over.
    assert found["times"] == ["08:00", "08:30"] and found["rounded"]["cost"] == pytest.approx(5)
    current = found["schedules"]["current"]["worst_case"]
    assert (current["waiting"], current["overtime"], current["cost"]) == ([0, 10], 5, 12.5)
    out = " ".join(
        run("appointments", "a.csv", LOG, *SESSION, "--current", "8:00,8:10", "--overtime", "0.5")[1].split()
    )
    assert "waits 0 minutes, down from 5, and the day runs over by 10 minutes, up from 5" in out
    assert "use --overtime 2" in out and "--min-slot" in out


def test_a_better_order_is_suggested_and_used_on_request(facts):
    given = facts("appointments", LOG, *SESSION)
    assert given["patients"] == ["New", "Review"] and given["cost"] == pytest.approx(10)
    assert given["better_order"]["patients"] == ["Review", "New"]
    freed = facts("appointments", LOG, *SESSION, "--reorder", "--current", "10")
    assert (freed["patients"], freed["times"]) == (["Review", "New"], ["08:00", "08:10"])
    assert freed["cost"] == pytest.approx(5)
    assert freed["schedules"]["current"]["worst_case"]["waiting"] == [10, 0]


def test_a_clinics_page_and_table_hold_its_day(run):
    Path("day.csv").write_text(f"Time,Patient,Type\n9:00,{NAME},New\n9:15,B,Review\n")
    flags = ("--day", "day.csv", "--horizon", "40", "--report", "a.html", "--csv", "b.csv")
    assert run("appointments", "a.csv", LOG, *flags)[0] == 0
    page = Page("a.html")
    assert f"{NAME} (New)" in page.texts and "09:15" in page.texts and "script" not in page.tags
    assert [(row["time"], row["patient"][:3]) for row in rows_of("b.csv")] == [
        ("09:00", "'=1"),
        ("09:30", "B ("),
    ]
