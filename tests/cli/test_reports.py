"""What the reports say: dates, deadlines, budgets and timetables, as text, as a page and as a table."""

import csv
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from mdmjax._cli._output import as_csv

from .test_commands import TWINS

# A new patient takes 10 or 30 minutes, and a review always 10.
LOG = "Date,Visit type,Minutes\n2026-03-02,New,10\n2026-03-02,Review,10\n2026-03-03,New,30\n"
SESSION = ("--day", "New, Review", "--start", "8:00", "--end", "8:30")
NAME = "=1+1 <script>alert(1)</script> &amp; </svg>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= set(dict(attributes))

    def handle_data(self, data):
        self.texts.append(data)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def test_one_sentence_gives_the_date_to_promise(run, facts):
    flags = ("--start", "2026-03-02", "--holidays", "2026-03-04")
    dates = facts("project", TWINS, *flags)["dates"]
    # The safe P80 is 6.24 working days, so it ends on the seventh.
    assert (dates["start"], dates["nominal_makespan"], dates["safe_p80"]) == (
        "2026-03-02",
        "2026-03-03",
        "2026-03-11",
    )
    out = run("project", "a.csv", TWINS, *flags)[1]
    assert "Promise Wed 11 Mar 2026:" in out and "Resources are ignored" in out and "1 holiday" in out
    assert "Promise 6.3 days:" in run("project", "a.csv", TWINS)[1]


@pytest.mark.parametrize(
    ("deadline", "time"), [("6.5", 6.5), ("2026-03-09", 6), ("4", 4), ("2026-04-01", 23)]
)
def test_the_chance_of_missing_a_deadline_matches_its_closed_forms(facts, deadline, time):
    found = facts("project", TWINS, "--start", "2026-03-02", "--deadline", deadline)["deadline"]
    slack = max(7.5 - time, 0)
    assert found["time"] == time
    assert found["miss_independent"] == pytest.approx(1 - (1 - (slack / 6) ** 2) ** 2, abs=0.01)
    # The worst share a of makespans has the mean 7.5 - 4 sqrt(a / 2). A bound may only err upward.
    assert 0 <= found["miss_bound"] - min(slack**2 / 8, 1) <= 1e-3


@pytest.mark.slow
def test_a_budget_goes_where_time_is_cheapest(facts, run):
    chain = (
        "id,predecessors,min,likely,max,crash cost per day,crash "
        "limit\nA,,4,5,9,300,2\nB,A,4,5,9,100,2\nC,,1,2,3,1,1\n"
    )
    found = facts("project", chain, "--budget", "500")["budget"]
    assert [cut["name"] for cut in found["shorten"]] == ["B", "A"]
    np.testing.assert_allclose([cut["by"] for cut in found["shorten"]], [2, 1], atol=0.01)
    assert found["worst_case_makespan"] == pytest.approx(12 - 3, abs=0.01)
    assert "Spending 500 of 500" in run("project", "a.csv", chain, "--budget", "500")[1]


def test_a_projects_page_stands_alone_and_its_names_stay_text(run):
    text = TWINS.replace("Steel", f'"{NAME}"')
    assert (
        run("project", "a.csv", text, "--start", "2026-03-02", "--report", "a.html", "--csv", "b.csv")[0] == 0
    )
    page = Page("a.html")
    assert NAME in page.texts and page.tags.count("svg") == 2 and page.tags.count("polyline") == 2
    assert "script" not in page.tags and not page.attributes & {"src", "href"}
    row = rows_of("b.csv")[2]
    assert (row["name"], row["criticality"], row["start"]) == (f"'{NAME}", "0.5", "2026-03-02")


@pytest.mark.parametrize("name", ["=A1", "+A1", "-A1", "@SUM(A1)", "a;=A1", '";=A1'])
def test_no_cell_of_a_table_starts_a_formula_at_either_separator(name):
    text = as_csv([[name, -1.5]])
    assert text.endswith(",-1.5\r\n") and not re.search(r'(^|;)[ "]*[-=+@]', text)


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
