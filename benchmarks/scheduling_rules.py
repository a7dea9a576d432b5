"""Every activity's nominal dates beside those of MPXJ's schedulers for Microsoft Project and Primavera.

    python -m benchmarks.scheduling_rules [PLANS]

It needs Java and the `bench` extra. Dates agree if they are within a minute of the project's working time.
A plan that differs is traced to its first differing activities. The run fails unless each of those is named
in a warning, falls under a rule that the notes state, or has dates from MPXJ that contradict the plan.
"""

import re
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import jpype
import mpxj  # noqa: F401  (puts the jars on the class path)

from mdmjax._files.table import Options
from mdmjax.projects._read import read_plan

from .random_plans import START, Activity, RandomPlan

AGREE, UNEXPLAINED, NO_REFERENCE = "agree", "UNEXPLAINED", "MPXJ raises an exception"


def _java(name: str):
    return jpype.JClass(f"org.mpxj.{name}")


def _moment(moment: datetime):
    return jpype.JClass("java.time.LocalDateTime").parse(moment.isoformat())


class Reference:
    """A plan as MPXJ reads and schedules it."""

    def __init__(self, random: RandomPlan, path: Path):
        path.write_text(random.text())
        project = _java("reader.UniversalProjectReader")().read(str(path))
        named = {str(task.getName()): task for task in project.getTasks()}
        self.tasks = {own.number: named[f"T{own.number}"] for own in random.activities}
        self.calendars = {int(each.getUniqueID()): each for each in project.getCalendars()}
        # The scheduler takes these from the stored finishes, which the file withholds.
        for own in random.activities:
            task = self.tasks[own.number]
            if own.manual:
                task.setFinish(task.getEffectiveCalendar().getDate(task.getStart(), task.getDuration()))
            if random.form == "xer" and own.actual_start and not own.actual_finish:
                task.setDuration(_java("Duration").getInstance(float(own.hours), _java("TimeUnit").HOURS))
        scheduler = "cpm.MicrosoftScheduler" if random.form == "xml" else "cpm.PrimaveraScheduler"
        _java(scheduler)().schedule(project, _moment(START))
        self.dates = {
            number: tuple(datetime.fromisoformat(str(end)) for end in (task.getStart(), task.getFinish()))
            for number, task in self.tasks.items()
        }

    def hours_between(self, number: int, start: datetime, end: datetime) -> float:
        return self._hours(self.tasks[number].getEffectiveCalendar(), start, end)

    @staticmethod
    def _hours(calendar, start: datetime, end: datetime) -> float:
        return float(calendar.getWork(_moment(start), _moment(end), _java("TimeUnit").HOURS).getDuration())

    def contradictions(self, own: Activity, random: RandomPlan) -> Iterator[str]:
        """What is wrong with MPXJ's dates for an activity, by MPXJ's own calendars."""
        if random.form == "xer" and not own.actual_start:
            start, finish = self.dates[own.number]
            if finish < start or abs(self.hours_between(own.number, start, finish) - own.hours) > 0.01:
                yield "MPXJ's dates do not span the duration"
            if start < (random.status or START):
                yield "MPXJ starts work before the data date"
            for number, kind, lag, _ in own.links:
                anchor = self.dates[number][kind[0] == "F"]
                if key := random.calendar_of_lag(random.activities[number - 1], own):
                    passed = self._hours(self.calendars[key], anchor, start)
                else:
                    passed = (start - anchor) / timedelta(hours=1)
                if kind[1] == "S" and (passed < lag if anchor <= start else lag >= 0):
                    yield "MPXJ starts work before a link allows"


def _rules(own: Activity, random: RandomPlan) -> Iterator[str]:
    """Words from the note on each rule that bears on an activity, where MPXJ has another."""
    inherited = random.activities[own.parent - 1].links if own.parent else []
    if own.calendar > 1 and any(lag for _, _, lag, _ in inherited):
        yield "with lags on the project's calendar"
    for each in [own, *(random.activities[link[0] - 1] for link in own.links + inherited)]:
        if each.elapsed:
            yield "An activity in elapsed time starts as soon as its links allow"
        for number, kind, _, unit in each.links:
            before = random.activities[number - 1]
            crosses = (
                unit == "e"
                or before.elapsed
                or len({before.calendar, each.calendar, random.calendar_of_lag(before, each)}) > 1
            )
            if kind[1] == "F" and crosses:
                yield "Where a link into a finish crosses calendars"
    for number, kind, _, _ in own.links:
        before = random.activities[number - 1]
        if (
            random.form == "xer"
            and kind[1] == "F"
            and (before.actual_finish if kind[0] == "F" else before.actual_start)
        ):
            yield "Lags run from actual dates"
        if before.summary and before.links and kind[0] == "S":
            yield "A summary starts with its first part"


def compare(seed: int, form: str, folder: Path) -> tuple[set[str], int, int]:
    """The reasons for a plan's differences, and how many of how many unfinished activities differ."""
    random, path = RandomPlan(seed, form), folder / f"plan.{form}"
    try:
        if random.has_progress:
            first = Reference(random, path)
            random.record_progress(first.dates, first.hours_between)
        reference = Reference(random, path)
    except jpype.JException:
        return {NO_REFERENCE}, 0, 0
    random.store_starts(reference.dates)
    path.write_text(random.text())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plan = read_plan(path, Options())
    warned = {
        task.id: "warning: " + re.sub(r", [0-9-]{10},|: '.*", "", str(each.message))
        for each in caught
        for task in getattr(each.message, "tasks", ())
    }

    starts, finishes = plan.times(plan.nominal)
    into, reasons, differing, downstream = plan.links_into(), set(), 0, set()
    for node in plan.order:
        if any(link[0] in downstream for link in into[node]):
            downstream.add(node)
        if node >= len(plan.tasks) or (task := plan.tasks[node]).finished:
            continue
        own = random.activities[int(task.id) - 1]
        start, finish = map(plan.clock.time, reference.dates[own.number])
        # An activity on a calendar of its own counts any wait for that calendar as part of its duration.
        errors = [finishes[node] - finish, 0 if task.started or task.calendar else starts[node] - start]
        if max(map(abs, errors)) * plan.clock.minutes >= 1:
            differing += 1
            if node not in downstream:
                noted = (
                    f"note: {rule}"
                    for rule in _rules(own, random)
                    if any(rule in note for note in plan.notes)
                )
                reason = (
                    warned.get(task.id)
                    or next(reference.contradictions(own, random), None)
                    or next(noted, None)
                )
                reasons.add(reason or f"{UNEXPLAINED}: seed {seed}, task {task.id}")
            downstream.add(node)
    return reasons or {AGREE}, differing, sum(not task.finished for task in plan.tasks)


def main(plans: int = 1000) -> int:
    jpype.startJVM("-Xmx1g", "-Dlog4j2.statusLoggerLevel=OFF")
    failed = False
    for form, name in (("xml", "Microsoft Project XML"), ("xer", "Primavera XER")):
        with tempfile.TemporaryDirectory() as folder:
            results = [compare(seed, form, Path(folder)) for seed in range(plans // 2)]
        counts = Counter(reason for reasons, *_ in results for reason in reasons)
        differing, total = (sum(result[k] for result in results) for k in (1, 2))
        agreed = f"{counts.pop(AGREE, 0)} of {len(results)} plans agree"
        print(f"{name}: {agreed}, and {total - differing:,} of {total:,} activities")
        for reason, count in counts.most_common():
            print(f"{count:6}  {reason}")
        failed |= any(reason.startswith(UNEXPLAINED) for reason in counts)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:2])))
