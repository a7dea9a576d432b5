"""`mdmjax appointments`: its schedules and timetables, and its page and table."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from benchmarks import appointments_logs as logs

from .samples import LOG, NAME, SESSION, VISITS, Page, rows_of

PAPER = ("--robustness", "1", "--min-slot", "0")


def test_appointments_from_columns_of_unequal_length(run):
    status, out, err = run("appointments", "visits.csv", VISITS, "--horizon", "30", *PAPER, "--json")
    facts = json.loads(out)
    assert status == 0 and err.startswith("warning: Column 'Day'") and facts["patients"] == ["Ana", "Ben"]
    # On the long day Ben waits 20 - s and overtime is 5, so Ana gets 20 or more; the short day costs nothing.
    assert facts["cost"] == pytest.approx(2.5, rel=1e-6) and facts["lower"] == pytest.approx(2.5, rel=1e-6)
    np.testing.assert_allclose(facts["slots"], [20, 10], atol=1e-4)
    assert facts["schedules"]["in proportion to the means"]["worst_case"]["cost"] == pytest.approx(3.5)


def test_the_appointments_report_shows_the_schedule_and_obeys_the_weights(run):
    status, out, _ = run("appointments", "visits.csv", VISITS, "--horizon", "30", "--overtime", "3", *PAPER)
    assert status == 0 and re.search(r"This timetable +0\.0 +2\.5 +7\.5\n", out)
    assert len(re.findall(r"20 +Ben +10 ", out)) == 1 and out.count("Slot ") == 1


def test_a_log_gives_a_timetable_beside_the_current_one(run, facts):
    found = facts("appointments", LOG, *SESSION, "--current", "New=10,Review=10", "--overtime", "0.5", *PAPER)
    # With both seen at 8:00 and 8:10, the long day has 20 of waiting and 10 of overtime. Booked at 8:30, the
    # review never waits, and always runs 10 over.
    assert found["times"] == ["08:00", "08:30"] and found["rounded"]["cost"] == pytest.approx(5)
    current = found["schedules"]["current"]["worst_case"]
    assert (current["waiting"], current["overtime"], current["cost"]) == ([0, 10], 5, 12.5)
    out = " ".join(
        run("appointments", "a.csv", LOG, *SESSION, "--current", "8:00,8:10", "--overtime", "0.5", *PAPER)[
            1
        ].split()
    )
    assert "waits 0 minutes, down from 5, and the day runs over by 10 minutes, up from 5" in out
    assert "use --overtime 2" in out and "--min-slot" in out


def test_a_better_order_is_suggested_and_used_on_request(facts):
    given = facts("appointments", LOG, *SESSION, *PAPER)
    assert given["patients"] == ["New", "Review"] and given["cost"] == pytest.approx(10)
    assert given["better_order"]["patients"] == ["Review", "New"]
    freed = facts("appointments", LOG, *SESSION, "--reorder", "--current", "10", *PAPER)
    assert (freed["patients"], freed["times"]) == (["Review", "New"], ["08:00", "08:10"])
    assert freed["cost"] == pytest.approx(5)
    assert freed["schedules"]["current"]["worst_case"]["waiting"] == [10, 0]


def test_a_clinics_page_and_table_hold_its_day(run):
    Path("day.csv").write_text(f"Time,Patient,Type\n9:00,{NAME},New\n9:15,B,Review\n")
    flags = ("--day", "day.csv", "--horizon", "40", "--report", "a.html", "--csv", "b.csv", *PAPER)
    assert run("appointments", "a.csv", LOG, *flags)[0] == 0
    page = Page("a.html")
    assert f"{NAME} (New)" in page.texts and "09:15" in page.texts and "script" not in page.tags
    assert [(row["time"], row["patient"][:3]) for row in rows_of("b.csv")] == [
        ("09:00", "'=1"),
        ("09:30", "B ("),
    ]


def test_no_shows_take_no_time_and_do_not_wait(facts):
    log = "Type,Minutes,Status\nNew,30,Seen\nReview,10,Seen\n" + "Review,,No show\n" * 3
    found = facts("appointments", log, "--day", "New,Review", "--horizon", "30", "--current", "10", *PAPER)
    current = found["schedules"]["current"]["independent"]
    # One review in four comes, waits 20, and ends the day 10 late.
    assert found["no_show_rates"] == [0, 0.75] and current["waiting"] == pytest.approx([0, 20])
    assert (current["overtime"], current["cost"]) == pytest.approx((2.5, 7.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "slots"),
    [
        (SESSION, [25, 5]),
        ((*SESSION, "--grid", "10"), [20, 10]),
        ((*SESSION, "--grid", "30"), [0, 30]),
        (("--day", "New,Review", "--horizon", "6"), [3, 3]),
    ],
)
def test_by_default_no_slot_is_empty_if_the_grid_has_room_and_none_starts_at_closing_time(
    facts, flags, slots
):
    found = facts("appointments", LOG, *flags, "--overtime", "0.1")
    assert found["robustness"] == 0.25 and "held_out" not in found
    np.testing.assert_allclose(found.get("rounded", found)["slots"], slots, atol=1e-6)


CLINIC = ("--day", ",".join(logs.DAY), "--horizon", str(logs.HORIZON))


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "count", "least", "most"), [(0, 3, 0, 0.1), (0.9, 1, 0.25, 1)])
def test_a_dated_log_chooses_its_robustness_and_beats_the_usual_schedules(
    facts, correlation, count, least, most
):
    rng = np.random.default_rng(0)
    fresh, costs = logs.draw_days(rng, 20_000, correlation), []
    for _ in range(count):
        past = logs.draw_days(rng, 60, correlation)
        found, rivals = (
            facts("appointments", logs.log_of(past), *CLINIC, "--current", "18"),
            logs.rivals(past),
        )
        assert least <= found["robustness"] <= most and min(found["slots"]) >= 5 - 1e-9
        schedules = (found["slots"], rivals["Sample average"], rivals["Slots at the type means"])
        costs.append([logs.mean_cost(slots, fresh) for slots in schedules])
    assert np.mean(costs, axis=0).argmin() == 0

    # The current schedule is fitted to nothing, so its held-out cost is about its cost on the log's own days.
    held_out, current = found["held_out"], found["schedules"]["current"]["slots"]
    assert (found["verdict"], held_out["days"]) == ("switch", 60)
    assert held_out["baseline"]["cost"] == pytest.approx(logs.mean_cost(current, past), rel=0.06)


@pytest.mark.slow
def test_the_verdict_rests_on_days_that_the_timetable_has_not_seen(run, facts):
    """Fitted to all five days, the first slot is 40. Without the one long day it is shorter, and fails."""
    log = "Date,Type,Minutes\n" + "".join(
        f"2026-03-0{day},New,{40 if day == 5 else 10}\n2026-03-0{day},Review,10\n" for day in range(1, 6)
    )
    flags = ("--day", "New,Review", "--horizon", "50", "--current", "40")
    found = facts("appointments", log, *flags)
    assert found["cost"] == pytest.approx(0, abs=1e-6) and found["verdict"] == "keep"
    assert found["held_out"]["baseline"]["cost"] == 0 < found["held_out"]["timetable"]["wait"]
    assert "Keep the current schedule" in run("appointments", "a.csv", log, *flags)[1]


@pytest.mark.slow
def test_a_rise_in_overtime_brings_a_weight_that_avoids_it_and_the_page_names_no_flag(run, facts):
    log = logs.log_of(logs.draw_days(np.random.default_rng(1), 10, 0))
    flags = (*CLINIC, "--current", "17", "--robustness", "0.25")
    out = " ".join(run("appointments", "a.csv", log, *flags, "--report", "a.html")[1].split())
    assert re.search(r"Tested on 10 past days .* runs over by [\d.]+ minutes, up from", out)
    heavier = facts("appointments", log, *flags, "--overtime", re.search(r"use --overtime (\d+)", out)[1])
    ours, theirs = (heavier["held_out"][side]["overtime"] for side in ("timetable", "baseline"))
    assert ours < theirs + 0.25
    assert not re.search(r"--\w|robust|standard error", " ".join(Page("a.html").texts))
