"""What every reader of a project file returns."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from ..text import listed
from .calendar import FIVE_DAYS, Calendar

MAX_TASKS = 100_000


class Estimate(NamedTuple):
    """Three points of a duration. A file that gives one value gives it three times."""

    low: float
    mode: float
    high: float

    @classmethod
    def certain(cls, duration: float) -> "Estimate":
        return cls(duration, duration, duration)

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.low * factor, self.mode * factor, self.high * factor)


@dataclass(slots=True)
class Task:
    """An activity, or the summary of the tasks whose `parent` it is. Lengths are in the schedule's unit."""

    id: str
    name: str
    estimate: Estimate  # of the whole task, on its calendar
    probability: float = 1.0  # that it happens; if it does not, it takes no time
    remaining: float = 1.0  # the share of it that is still to do
    gap: float = 0.0  # idle time within what remains, as in a split task
    started: bool = False
    manual: bool = False
    # In Primavera, a milestone or a linked finish that falls in time off moves on to the next working time.
    opens_work: bool = False
    active: bool = True
    parent: int | None = None
    project: int = 0
    calendar: Calendar | None = None  # None for its project's
    not_before: datetime | None = None
    finish_not_before: datetime | None = None
    expected_finish: datetime | None = None  # which sets the remaining duration
    fixed: bool = False  # whether a constraint was applied in part, or not at all
    start: datetime | None = None  # as the file stores it, and actual if the task has started
    finish: datetime | None = None
    crash_cost: float | None = None  # of one unit of time off
    crash_limit: float | None = None

    @property
    def finished(self) -> bool:
        return self.started and self.remaining == 0

    @property
    def chance(self) -> float:
        """That it happens, given that it has started or not."""
        return 1.0 if self.started else self.probability

    def constrain(self, kind: str, date: datetime | None) -> None:
        """Apply the part of a date constraint that holds a task back."""
        if date and kind in ("start no earlier than", "start on"):
            self.not_before = max(date, self.not_before or date)
        if date and kind in ("finish no earlier than", "finish on"):
            self.finish_not_before = max(date, self.finish_not_before or date)
        whole = kind == "as soon as possible" or bool(date and kind.endswith("no earlier than"))
        self.fixed |= not whole and not self.finished


class Link(NamedTuple):
    """A tie between two tasks. `share` adds that share of the predecessor's nominal duration to the lag."""

    predecessor: int
    successor: int
    kind: str = "FS"
    lag: float = 0.0
    share: float = 0.0
    calendar: Calendar | None = None  # of the lag; None for that of the successor's project


@dataclass
class Part:
    """One of the projects in a file. `finish` is the one that the file stores."""

    name: str = ""
    calendar: Calendar = FIVE_DAYS
    start: datetime | None = None
    status_date: datetime | None = None
    finish: datetime | None = None
    # Primavera counts the rest of a lag from where the predecessor's remaining work starts or finishes.
    retained_ends: str = ""  # "S" and "F", where it does
    future_actuals: bool = False  # whether an actual date counts even if it is after the status date


@dataclass
class Schedule:
    """A file's tasks in its order. `notes` say how it was understood."""

    tasks: list[Task]
    links: list[Link]
    projects: list[Part] = field(default_factory=lambda: [Part()])
    unit: str = "days"
    minutes: float = 480.0  # of work in one unit
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not self.tasks:
            raise ValueError("the file has no tasks.")
        check_tasks(len(self.tasks))


def check_tasks(count: int) -> None:
    if count > MAX_TASKS:
        raise ValueError(f"the file has {count:,} tasks, and the limit is {MAX_TASKS:,}.")


class TaskWarning(UserWarning):
    """A rule that bears on some tasks. The message names the first few, and `tasks` holds them all."""

    def __init__(self, message: str, tasks: Sequence[Task] = ()):
        super().__init__(message)
        self.tasks = tasks


def warn_of(tasks: list[Task], rule: str) -> None:
    if tasks:
        names = listed([task.name or task.id for task in tasks])
        warnings.warn(TaskWarning(f"{rule}: {names}.", tasks), stacklevel=2)


def by_project(tasks: list[Task]) -> dict[int, list[Task]]:
    groups: dict[int, list[Task]] = defaultdict(list)
    for task in tasks:
        groups[task.project].append(task)
    return groups


def start_early(part: Part, tasks: list[Task], early: datetime) -> None:
    """Let time count from before a project's start, which still holds for the tasks not stored before it."""
    if part.start and early < part.start:
        for task in tasks:
            if not task.started and not (task.start and task.start < part.start):
                task.not_before = max(task.not_before or part.start, part.start)
    part.start = min(part.start or early, early)


def parents_by_level(levels: list[int]) -> list[int | None]:
    """Each task's parent is the nearest one above it that has a lower level."""
    parents: list[int | None] = []
    above: list[int] = []
    for index, level in enumerate(levels):
        while above and levels[above[-1]] >= level:
            above.pop()
        parents.append(above[-1] if above else None)
        above.append(index)
    return parents
