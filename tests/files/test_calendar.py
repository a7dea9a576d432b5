"""Working time, against NumPy's business days and against counting hours."""

import datetime

import numpy as np
import pytest

from mdmjax._files.schedules.calendar import FIVE_DAYS, Calendar, hours_of

START = datetime.datetime(2026, 3, 2)


@pytest.mark.parametrize(
    ("workdays", "mask"), [("mon-fri", "1111100"), ("sat-wed", "1110011"), ("tue, thu", "0101000")]
)
def test_whole_days_match_numpy(workdays, mask):
    rng = np.random.default_rng(0)
    holidays = [(START + datetime.timedelta(int(day))).date() for day in rng.integers(0, 300, 40)]
    calendar = FIVE_DAYS.with_workdays(workdays).with_exceptions({day.toordinal(): () for day in holidays})
    for days in range(1, 200):
        expected = np.busday_offset(START.date(), days - 1, "forward", mask, holidays).item()
        assert calendar.after(START, 480 * days) == datetime.datetime.combine(expected, datetime.time(17))


def test_shifts_across_midnight_and_exceptional_hours_match_a_count_of_hours():
    night = hours_of([(22 * 60, 6 * 60), (5 * 60, 7 * 60), (12 * 60, 13 * 60)])
    assert night == ((0, 420), (720, 780), (1320, 1440))
    calendar = Calendar((night, (), night, night, (), (), ())).with_exceptions(
        {START.toordinal() + 5: ((60, 180),)}
    )
    hours = (START + datetime.timedelta(hours=hour) for hour in range(24 * 21))
    working = [t for t in hours if any(a <= 60 * t.hour < b for a, b in calendar.hours(t.toordinal()))]
    for count, moment in enumerate(working):
        worked = calendar.worked(START) + 60 * count
        assert calendar.worked(moment) == worked and calendar.moment(worked, starting=True) == moment
        assert calendar.moment(worked + 60) == moment + datetime.timedelta(hours=1)


def test_a_date_past_the_last_year_is_refused():
    with pytest.raises(ValueError, match="9999"):
        FIVE_DAYS.after(START, 1e12)
