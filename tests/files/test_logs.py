"""Logs as clinics export them: timestamps, statuses, bad rows and days."""

import datetime
import random
import re

import pytest

from mdmjax import appointments

from .writers import lines

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GOOD = "Type,Start,End / " + " / ".join(f"New,2026-03-02 {h}:00,2026-03-02 {h}:20" for h in range(10, 14))


@pytest.fixture
def read(save):
    return lambda text, **options: appointments.read(save(lines(text), "log.csv"), **options)


@pytest.mark.parametrize(
    "times",
    [
        "2026-03-02T09:00:00-04:00,2026-03-02T09:30:00-04:00",
        "2026-03-02T09:00:00Z,2026-03-02T09:30:00.000Z",
        "2026-03-02T23:45:00+01:00,2026-03-02T23:15:00Z",
        "2026-03-02 01:45:00 -0500,2026-03-02 03:15:00 -0400",
        "2026-03-02 23:45,2026-03-03 00:15",
        "Mon 3/2/26 11:45 PM,Tue 3/3/26 12:15 AM",
        "02.03.2026 09:00,02.03.2026 09:30",
        "2 Mar 2026 9:00 EST,2 Mar 2026 9:30 EST",
        "20260302T090000,20260302T093000",
        "2026-03-02 09:00,9:30",
        "46083.375,46083.3958333333",
    ],
)
def test_a_timestamp_is_read_whole(read, times):
    (day,) = read(f"Type,Start,End / New,{times}").days
    assert (day.date, day.visits) == (datetime.date(2026, 3, 2), [("New", 30, True)])


@pytest.mark.parametrize("times", ["23:45,0:15", "12:45,1:15", "11:45 am,12:15 pm", "09:00:00,09:30:00"])
def test_times_of_day_may_pass_noon_or_midnight(read, times):
    visits = read(f"Type,Start,End / New,{times}")
    assert visits.durations["New"].tolist() == [30] and visits.days == []


def test_random_timestamps_give_their_difference_in_any_spelling(read):
    rng = random.Random(0)
    for form in ("%Y-%m-%dT%H:%M:%S+05:30", "%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M", "%d-%b-%Y %H:%M:%S"):
        starts = [
            datetime.datetime(2026, 1, 1) + datetime.timedelta(minutes=rng.randrange(500_000))
            for _ in range(100)
        ]
        lengths = [rng.randint(10, 90) for _ in starts]
        rows = (
            f"a,{start:{form}},{start + datetime.timedelta(minutes=length):{form}}"
            for start, length in zip(starts, lengths, strict=True)
        )
        visits = read(" / ".join(["Type,Start,End", *rows]))
        assert visits.durations["a"].tolist() == lengths
        assert [day.date for day in visits.days] == sorted({start.date() for start in starts})


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2026-03-02 11:45,2026-03-02 11:40", "before it starts"),
        ("2026-03-02 10:40,2026-03-03 10:42", "1442 minutes is too long"),
        ("2026-03-02 10:40,2026-03-02 10:40", "takes no time"),
        ("2026-03-02,2026-03-02", "is not a time"),
        ("8:30-9:00,9:00", "is not a time"),
        ("March 2026 9:00,9:30", "is not a time"),
        ("2026-03-02T09:00Z,2026-03-02 09:30", "only one of the start and the end"),
        ("9:00,9:30,late", "more cells than the header"),
    ],
)
def test_a_row_that_cannot_be_a_visit_is_left_out_and_named(read, row, cause):
    with pytest.warns(UserWarning, match=f"1 row. Row 6.*{cause}"):
        visits = read(f"{GOOD} / New,{row}")
    assert visits.durations["New"].tolist() == [20] * 4 and len(visits.days[0].visits) == 4
    assert any(cause in note for note in visits.notes)


def test_a_log_with_many_such_rows_is_refused(read):
    with pytest.raises(ValueError, match=r"3 rows cannot be read.*row 6.*--column"):
        read(GOOD + " / New,9:30,9:00" * 3)


@pytest.mark.parametrize(("length", "count", "warning"), [(900, 600, "too long"), (200, 601, "Counted")])
def test_a_very_long_visit_is_named_and_one_of_hours_is_left_out(read, length, count, warning):
    with pytest.warns(UserWarning, match=warning) as caught:
        visits = read("Type,Minutes" + " / a,14 / a,16" * 300 + f" / a,{length}")
    assert len(visits.durations["a"]) == count and "ow 602" in str(caught[0].message)


def test_only_a_status_known_to_mean_seen_counts(read):
    text = (
        "Type,Status,Minutes / a,fulfilled,32 / a,Checked-out,28 / a,noshow,0 / a,Patient no-show, / "
        "a,DNA,15 / a,entered-in-error,5 / a,booked,15 / a,Late cancellation,0 / a,gesehen,9 / a,weg,0"
    )
    with pytest.warns(UserWarning, match=re.escape("'gesehen' (1 row) and 'weg' (1 row)")):
        visits = read(text)
    assert (visits.durations["a"].tolist(), visits.no_show_rates) == ([32, 28], {"a": 3 / 5})
    assert any("'booked'" in note for note in visits.notes)
    visits = read(text, seen="Gesehen", no_show=["weg"])
    assert (visits.durations["a"].tolist(), visits.no_show_rates) == ([32, 28, 9], {"a": 4 / 7})
    with pytest.raises(ValueError, match="--seen STATUS"):
        read("Type,Status,Minutes / a,gesehen,9")


@pytest.mark.parametrize(
    "text",
    [
        "Type,Minutes,Status / a,10,Seen. / \uff21.,,\uff24NA",
        "Type,Minutes,No-show / a,10,No / a,,Yes",
        "Type,Minutes,Attended / a,10,1 / a,0,0",
        "Type,Minutes / a,10 / a,0",
        "Type,Minutes / a,10 / a,DNA / a,cancelled / a,",
    ],
)
def test_a_no_show_may_be_marked_in_other_ways(read, text):
    visits = read(text)
    assert (visits.durations["a"].tolist(), visits.no_show_rates) == ([10], {"a": 0.5})


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Type,Duration / a,640", {"unit": "seconds"}, ([640], "seconds")),
        ("Type,Duration (sec) / a,640", {}, ([640], "seconds")),
        (
            "Type,Duration / a,45 min / a,1 h / a,PT30M / a,0:12:30 / a,20",
            {},
            ([45, 60, 30, 12.5, 20], "minutes"),
        ),
        ("Type,Duration (h:mm) / a,1:15", {}, ([75], "minutes")),
        ("Type,Duration / a,12:30", {"unit": "minutes"}, ([12.5], "minutes")),
    ],
)
def test_the_unit_comes_from_the_cells_the_heading_or_the_option(read, text, options, expected):
    visits = read(text, **options)
    assert (visits.durations["a"].tolist(), visits.unit) == expected


def test_bare_numbers_that_look_like_seconds_are_queried(read):
    with pytest.warns(UserWarning, match="--unit seconds"):
        read("Type,Duration / a,640 / a,910")
    with pytest.raises(ValueError, match="unit = 'days'"):
        read(GOOD, unit="days")


def test_days_hold_each_clinicians_bookings_in_order(read):
    text = (
        "Date,Doctor,Appointment time,Type,Minutes,Status / 2026-03-03,A,1:00,New,30,Seen / "
        ",A,9:00,Review,,DNA / ,B,9:00,New,25,Seen / ,A,10:00,New,,Cancelled / "
        "2026-03-02,A,9:00,Review,12,Seen"
    )
    with pytest.warns(UserWarning, match="'Doctor'.*pooled"):
        days = read(text).days
    assert [(day.date.day, day.clinician, day.visits) for day in days] == [
        (2, "A", [("Review", 12, True)]),
        (3, "A", [("Review", 0, False), ("New", 30, True)]),
        (3, "B", [("New", 25, True)]),
    ]


def test_dates_that_can_be_read_two_ways_give_lengths_but_no_days(read):
    text = "Type,Start,End / a,2/3/26 23:45,3/3/26 0:15"
    with pytest.warns(UserWarning, match="days are not used.*date order"):
        visits = read(text)
    assert (visits.durations["a"].tolist(), visits.days) == ([30], [])
    assert read(text, date_order="dmy").days[0].date == datetime.date(2026, 3, 2)
