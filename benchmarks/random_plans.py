"""Seeded plans with every link type, lags, calendars, constraints and progress, as Project XML and XER."""

import random
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from tests.files import writers

START = datetime(2026, 3, 2, 8)
_KINDS = ("FF", "FS", "SF", "SS")
_XML_CONSTRAINTS = {"ALAP": 1, "MSO": 2, "MFO": 3, "SNET": 4, "SNLT": 5, "FNET": 6, "FNLT": 7}
_XER_CONSTRAINTS = {
    **{"ALAP": "CS_ALAP", "MSO": "CS_MANDSTART", "MFO": "CS_MANDFIN", "SO": "CS_MSO", "FO": "CS_MEO"},
    **{"SNET": "CS_MSOA", "SNLT": "CS_MSOB", "FNET": "CS_MEOA", "FNLT": "CS_MEOB"},
}
# Each calendar's weekdays, from 1 for Sunday, and its hours.
_OFFICE = (("08:00", "12:00"), ("13:00", "17:00"))
_WEEKS = {1: (range(2, 7), _OFFICE), 2: (range(2, 8), _OFFICE), 3: (range(1, 8), (("07:00", "15:00"),))}

Dates = dict[int, tuple[datetime, datetime]]


@dataclass
class Activity:
    number: int
    hours: float
    calendar: int = 1
    elapsed: bool = False
    summary: bool = False
    parent: int | None = None
    constraint: tuple[str, datetime] | None = None
    manual: bool = False
    expected_finish: datetime | None = None
    links: list[tuple[int, str, float, str]] = field(default_factory=list)  # from, kind, lag and its unit
    start: datetime | None = None
    actual_start: datetime | None = None
    actual_finish: datetime | None = None
    done_hours: float = 0


class RandomPlan:
    """Each feature is on in only some plans, as in practice, so that one rule does not hide the others."""

    def __init__(self, seed: int, form: str):
        self.form, self.status = form, None
        rng = self.rng = random.Random(f"{form} {seed}")
        calendars, constraints, summaries, self.has_progress = (rng.random() < 0.5 for _ in range(4))
        kinds = ["SNET", "FNET"] * 6 + list(_XML_CONSTRAINTS if form == "xml" else _XER_CONSTRAINTS)
        self.holidays = sorted({START + timedelta(rng.randrange(1, 60)) for _ in range(rng.randrange(6))})
        self.recurring = rng.choice(
            [
                None,
                {"Type": 6, "Period": 2, "DaysOfWeek": 32},
                {"Type": 4, "Period": 1, "MonthDay": 17},
                {"Type": 5, "Period": 1, "MonthItem": 4, "MonthPosition": 2},
            ]
        )
        self.lag_calendar = rng.choice(["Predecessor", "Successor", "24Hour", "ProjDefault"])
        self.default_calendar = rng.choice([1, 1, 2]) if form == "xer" else 1
        self.activities: list[Activity] = []
        parent = None
        for number in range(1, rng.randint(8, 16)):
            own = Activity(number, rng.choice([0, 4, 8, 8, 12, 16, 24, 40, 40, 64, 80]), parent=parent)
            if form == "xml" and summaries and parent is None and number < 6 and rng.random() < 0.3:
                own.summary, parent = True, number
            elif parent and rng.random() < 0.4:
                parent = None
            earlier = [each for each in self.activities if each.number != own.parent]
            for before in rng.sample(earlier, min(len(earlier), rng.choice([0, 1, 1, 1, 2, 2, 3]))):
                kind = rng.choice(
                    ["FS", "SS"] + ["FS", "FS", "FS", "SS", "FF", "FF", "SF"] * (not own.summary)
                )
                unit = rng.choice(["h"] * 6 + ["e", "%"] * (form == "xml" and not before.summary))
                lags = {"h": [0, 0, 0, 0, 4, 8, 16, 40, -8], "e": [24, 72], "%": [25, 50, -25]}[unit]
                own.links.append((before.number, kind, rng.choice(lags), unit))
            if not own.summary:
                own.calendar = rng.choice([1, 1, 1, 1, 2, 3]) if calendars else 1
                own.elapsed = form == "xml" and calendars and own.hours >= 24 and rng.random() < 0.1
                day = START + timedelta(7 * rng.randrange(5) + rng.randrange(5))
                if constraints and rng.random() < 0.2:
                    kind = rng.choice(kinds)
                    own.constraint = kind, day.replace(hour=15) if "F" in kind else day
                elif constraints and own.hours and rng.random() < 0.05:
                    own.manual, own.start = (True, day) if form == "xml" else (False, None)
                    own.expected_finish = day.replace(hour=15) if form == "xer" else None
            self.activities.append(own)

    def calendar_of_lag(self, before: Activity, after: Activity) -> int:
        """For a lag in working hours. 0 stands for the 24-hour calendar."""
        by_rule = {"Predecessor": before.calendar, "24Hour": 0, "ProjDefault": self.default_calendar}
        return by_rule.get(self.lag_calendar, after.calendar) if self.form == "xer" else after.calendar

    def record_progress(self, dates: Dates, hours_between) -> None:
        """Work goes as scheduled up to a status date, except that an activity may start out of sequence."""
        status = START + timedelta(7 * self.rng.randint(1, 2))
        self.status = status if self.form == "xer" or self.rng.random() < 0.5 else None
        for own in (each for each in self.activities if not each.summary):
            start, finish = dates[own.number]
            if finish < status:
                own.actual_start, own.actual_finish, own.done_hours = start, finish, own.hours
                continue
            if start >= status and own.hours >= 24 and not own.manual and self.rng.random() < 0.04:
                start = status - timedelta(3)
            done = (
                (status - start) / timedelta(hours=1)
                if own.elapsed
                else hours_between(own.number, start, status)
            )
            if start < status and 0 < done < own.hours:
                own.actual_start, own.done_hours = start, done

    def store_starts(self, dates: Dates) -> None:
        """A real file holds its dates. The finishes are withheld, since those are what is to be found."""
        for own in self.activities:
            own.start = dates[own.number][0]

    def text(self) -> str:
        return self._xml() if self.form == "xml" else self._xer()

    def _xml(self) -> str:
        def calendar(key: int) -> dict:
            days, hours = _WEEKS[key]
            times = {"WorkingTime": [{"FromTime": f"{a}:00", "ToTime": f"{b}:00"} for a, b in hours]}
            week = [
                {
                    "DayType": day,
                    "DayWorking": int(day in days),
                    **({"WorkingTimes": times} if day in days else {}),
                }
                for day in range(1, 8)
            ]
            periods = [(day, day, {"Type": 1}) for day in self.holidays]
            if self.recurring and key == 1:
                periods.append(
                    (
                        START,
                        START + timedelta(200),
                        {**self.recurring, "EnteredByOccurrences": 0, "Occurrences": 0},
                    )
                )
            exceptions = [
                {
                    "TimePeriod": {"FromDate": f"{a:%F}T00:00:00", "ToDate": f"{b:%F}T23:59:00"},
                    **rule,
                    "DayWorking": 0,
                }
                for a, b, rule in periods * (key < 3)
            ]
            return {
                "UID": key,
                "IsBaseCalendar": 1,
                "WeekDays": {"WeekDay": week},
                "Exceptions": {"Exception": exceptions},
            }

        def task(own: Activity) -> dict:
            links = [
                {
                    "PredecessorUID": 100 + number,
                    "Type": _KINDS.index(kind),
                    "LinkLag": lag if unit == "%" else 600 * lag,
                    "LagFormat": {"h": 5, "e": 6, "%": 19}[unit],
                }
                for number, kind, lag, unit in own.links
            ]
            kind, date = own.constraint or (None, None)
            fields = {
                "OutlineLevel": 2 if own.parent else 1,
                "Summary": int(own.summary),
                "Milestone": int(not own.hours),
                "Manual": int(own.manual),
                "DurationFormat": 6 if own.elapsed else 5,
                "ActualDuration": f"PT{round(60 * own.done_hours)}M",
                "RemainingDuration": f"PT{round(60 * (own.hours - own.done_hours))}M",
                "CalendarUID": own.calendar if own.calendar > 1 and not own.elapsed else -1,
                "ConstraintType": _XML_CONSTRAINTS.get(kind, 0),
                "ConstraintDate": date,
                "Start": own.start,
                "ActualStart": own.actual_start,
                "ActualFinish": own.actual_finish,
            }
            return writers.xml_task(own.number, own.hours / 8, links, **_given(fields, "%FT%T"))

        settings = _given({"StatusDate": self.status}, "%FT%T")
        return writers.project_xml(
            list(map(task, self.activities)), calendar(1), [calendar(2), calendar(3)], **settings
        )

    def _xer(self) -> str:
        def calendar(key: int) -> dict:
            days, hours = _WEEKS[key]
            periods = "".join(f"(0||{k}(s|{a}|f|{b})())" for k, (a, b) in enumerate(hours))
            week = "".join(f"(0||{day}()({periods * (day in days)}))" for day in range(1, 8))
            serials = [(day - datetime(1899, 12, 30)).days for day in self.holidays * (key < 3)]
            return writers.xer_calendar(key, week, serials, clndr_type="CA_Base")

        def task(own: Activity) -> dict:
            kind, date = own.constraint or (None, None)
            fields = {
                "wbs_id": 1,
                "clndr_id": own.calendar,
                "task_type": "TT_Task" if own.hours else ("TT_Mile", "TT_FinMile")[own.number % 2],
                "complete_pct_type": "CP_Drtn",
                "status_code": "TK_Complete"
                if own.actual_finish
                else "TK_Active"
                if own.actual_start
                else "TK_NotStart",
                "remain_drtn_hr_cnt": own.hours - own.done_hours,
                "cstr_type": _XER_CONSTRAINTS.get(kind),
                "cstr_date": date,
                "expect_end_date": own.expected_finish,
                "target_start_date": own.start or START,
                "act_start_date": own.actual_start,
                "act_end_date": own.actual_finish,
            }
            return writers.xer_task(own.number, own.hours / 8, **_given(fields, "%F %R"))

        links = [
            (number, own.number, kind, lag / 8)
            for own in self.activities
            for number, kind, lag, _ in own.links
        ]
        project = {
            "proj_id": 1,
            "proj_short_name": "P1",
            "clndr_id": self.default_calendar,
            "export_flag": "Y",
        }
        dates = _given({"plan_start_date": START, "last_recalc_date": self.status or START}, "%F %R")
        options = {
            "proj_id": 1,
            "sched_calendar_on_relationship_lag": f"rcal_{self.lag_calendar}",
            **dict.fromkeys(
                ("sched_retained_logic", "sched_lag_early_start_flag", "sched_use_expect_end_flag"), "Y"
            ),
        }
        return writers.xer(
            list(map(task, self.activities)),
            [
                {"task_pred_id": k, "proj_id": 1, "pred_proj_id": 1, **writers.xer_link(*link)}
                for k, link in enumerate(links, 1)
            ],
            PROJECT=[project | dates],
            CALENDAR=list(map(calendar, _WEEKS)),
            SCHEDOPTIONS=[options],
            PROJWBS=[{"wbs_id": 1, "proj_id": 1, "seq_num": 1, "proj_node_flag": "Y", "wbs_name": "P1"}],
        )


def _given(fields: dict, form: str) -> dict:
    return {
        name: value.strftime(form) if isinstance(value, datetime) else value
        for name, value in fields.items()
        if value is not None
    }
