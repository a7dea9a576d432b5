"""A schedule's tasks as nodes, and its links, outline, progress and constraints as ties between them."""

import copy
import graphlib

from .._files.schedules.calendar import ROUND_THE_CLOCK
from .._files.schedules.model import Link, Schedule, Task, warn_of
from ..polytopes.graphs import cycle_message
from ._dates import Clock, Dated, Tie, nominal_dates

MAX_OUTLINE_DEPTH = 100


class Graph:
    """Activities, then an event at time 0, then events for the starts and finishes of summaries."""

    def __init__(self, schedule: Schedule, projects: set[int]):
        self.schedule, tasks = schedule, schedule.tasks
        self.ancestors = [_ancestors(tasks, index) for index in range(len(tasks))]
        self.active = [
            all(tasks[k].active for k in (index, *above)) for index, above in enumerate(self.ancestors)
        ]
        self.summaries = {task.parent for task in tasks} - {None}
        kept = [k for k, task in enumerate(tasks) if self.active[k] and task.project in projects]
        self.nodes = {k: node for node, k in enumerate(k for k in kept if k not in self.summaries)}
        if not self.nodes:
            raise ValueError("there is no active task that is not a summary.")
        self.activities = [tasks[k] for k in self.nodes]
        self.members: dict[int, list[int]] = {k: [] for k in kept if k in self.summaries}
        for k, node in self.nodes.items():
            for summary in self.ancestors[k]:
                self.members.get(summary, []).append(node)
        for summary, nodes in self.members.items():
            _roll_up_progress(tasks[summary], [self.activities[node] for node in nodes])
        self.labels = [task.name or task.id for task in self.activities] + ["the start"]
        self.origin = len(self.activities)
        self.calendars = [
            task.calendar or schedule.projects[task.project].calendar for task in self.activities
        ]
        self.ties: list[Tie] = []
        self._events: dict[tuple[int, str], int] = {}
        self._from_starts: dict[int, int] = {}  # ties that leave the start of a summary, and which one

    def link(self, clock: Clock, dated: bool) -> None:
        self._calendar, tasks = clock.calendar, self.schedule.tasks
        self.calendars.append(clock.calendar)
        inside = self.nodes.keys() | self.members.keys()
        circular, loose = [], []
        for link in self.schedule.links:
            i, j = link.predecessor, link.successor
            if i in self.ancestors[j] or j in self.ancestors[i]:
                circular.append(tasks[j])
            elif j in inside and self.active[i] and not self._add_link(link, i in inside, dated):
                loose.append(tasks[j])
        warn_of(circular, "A link between a summary and its own part is left out, into")
        warn_of(loose, "Links from other projects, which store no dates, are left out, into")
        preceded = {link.successor for link in self.schedule.links if self.active[link.predecessor]}
        cut = [
            link.successor
            for link in self.schedule.links
            if link.predecessor in preceded and not self.active[link.predecessor]
        ]
        warn_of(
            [tasks[j] for j in dict.fromkeys(cut) if j in inside],
            "With an inactive task left out, these no longer wait for what came before it",
        )
        warn_of(
            [tasks[k] for k in sorted(inside) if tasks[k].fixed and not tasks[k].finished],
            "A date can hold work back, but cannot get it done. So links outrank a fixed or latest date, or "
            '"as late as possible", on',
        )
        self._link_count = len(self.ties)
        if dated:
            for index in sorted(inside):
                self._add_dates(index, clock)
        else:
            held = [tasks[k] for k in sorted(inside) if tasks[k].not_before or tasks[k].finish_not_before]
            warn_of(
                held, "Without a start date for the project, the date constraints of these are not applied"
            )

    def _node(self, index: int, end: str) -> int:
        """A task's node, or the event at that end of a summary."""
        if index in self.nodes:
            return self.nodes[index]
        if (index, end) not in self._events:
            event = self._events[index, end] = len(self.labels)
            self.labels.append(self.schedule.tasks[index].name or self.schedule.tasks[index].id)
            self.calendars.append(self._calendar)
            for node in self.members[index]:
                if end == "F":
                    self.ties.append(Tie(node, event, "FS", 0.0, self._calendar))
                elif not self.activities[node].started:
                    self.ties.append(Tie(event, node, "FS", 0.0, self._calendar))
            if end == "F" and not self.members[index]:
                self.ties.append(Tie(self._node(index, "S"), event, "FS", 0.0, self._calendar))
        return self._events[index, end]

    def _add_link(self, link: Link, inside: bool, dated: bool) -> bool:
        before, after = (self.schedule.tasks[index] for index in link[:2])
        lag = link.lag + link.share * before.estimate.mode
        calendar = link.calendar or self.schedule.projects[after.project].calendar
        if link.share and before.calendar is ROUND_THE_CLOCK:
            calendar = ROUND_THE_CLOCK
        head, from_finish = self._node(link.successor, link.kind[1]), link.kind[0] == "F"
        stored, part = before.finish if from_finish else before.start, self.schedule.projects[before.project]
        # A lag from something that has happened, or that is outside the plan, runs from its stored date.
        if not inside or (before.finished if from_finish else before.started):
            if (
                inside
                and link.successor in self.nodes
                and after.started
                and link.kind[1] == "S"
                and not part.retained_ends
            ):
                return True  # both ends are in the past
            if stored and dated:
                if inside and part.status_date and not part.future_actuals:
                    stored = min(stored, part.status_date)
                self.ties.append(Tie(self.origin, head, link.kind, lag, calendar, stored))
                if link.kind[0] not in part.retained_ends or not part.status_date:
                    return True
                passing = calendar if from_finish else before.calendar or part.calendar
                lag = max(lag - max(passing.between(stored, part.status_date), 0) / self.schedule.minutes, 0)
            elif not inside:
                return False
            elif not from_finish:
                lag -= before.estimate.mode * max(1 - before.remaining, 0)
        if inside:
            tail = self._node(link.predecessor, link.kind[0])
            if not from_finish and self.members.get(link.predecessor):
                self._from_starts[len(self.ties)] = link.predecessor
            self.ties.append(Tie(tail, head, link.kind, lag, calendar))
        return True

    def _add_dates(self, index: int, clock: Clock) -> None:
        task = self.schedule.tasks[index]
        part = self.schedule.projects[task.project]
        starts = [task.not_before]
        if index in self.nodes:
            starts.append(part.status_date or part.start)
            if task.started and task.start and not part.status_date and not task.finished:
                done = task.estimate.mode * max(1 - task.remaining, 0) * clock.minutes
                starts.append(self.calendars[self.nodes[index]].after(task.start, done))
        bounds = {"S": max(filter(None, starts), default=None), "F": task.finish_not_before}
        if task.finished:
            bounds = {"F": task.finish} if part.future_actuals or not part.status_date else {}
        for end, date in bounds.items():
            if date and date > clock.origin:
                self.ties.append(
                    Tie(self.origin, self._node(index, end), f"F{end}", 0.0, clock.calendar, date)
                )

    def settle(self, durations: list[float], clock: Clock) -> list[int]:
        """The nodes in order. A summary starts with whichever of its activities is nominally first."""
        if self._from_starts:
            ready = self.dates(durations, self._order(), clock).ready
            for index, summary in self._from_starts.items():
                self.ties[index] = self.ties[index]._replace(
                    tail=min(self.members[summary], key=ready.__getitem__)
                )
        return self._order()

    def dates(self, durations: list[float], order: list[int], clock: Clock) -> Dated:
        """The nominal schedule for these durations of the activities."""
        padded = durations + [0.0] * (len(self.labels) - len(durations))
        return nominal_dates(padded, self.calendars, self.ties, order, clock, self.activities)

    def warn_of_outranked_dates(self, durations: list[float], order: list[int], clock: Clock) -> None:
        """Outside Primavera, a planning tool may leave these where they are, whatever their links say."""
        pinned = {
            node: task
            for node, task in enumerate(self.activities)
            if (task.manual or task.started)
            and not (task.finished or self.schedule.projects[task.project].retained_ends)
        }
        if any(tie.head in pinned for tie in self.ties[: self._link_count]):
            free = copy.copy(self)
            free.ties = [
                tie for k, tie in enumerate(self.ties) if tie.head not in pinned or k >= self._link_count
            ]
            linked, alone = (graph.dates(durations, order, clock).finishes for graph in (self, free))
            warn_of(
                [task for node, task in pinned.items() if linked[node] > alone[node]],
                "Though under way or manually scheduled, these wait for their predecessors",
            )

    def _order(self) -> list[int]:
        sorter = graphlib.TopologicalSorter[int]({node: () for node in range(len(self.labels))})
        for tie in self.ties:
            sorter.add(tie.head, tie.tail)
        try:
            return list(sorter.static_order())
        except graphlib.CycleError as error:
            raise ValueError(cycle_message("links", [self.labels[node] for node in error.args[1]])) from None


def _roll_up_progress(summary: Task, parts: list[Task]) -> None:
    """A summary has started once any of its parts has, and finished once all have."""
    if starts := [task.start for task in parts if task.started and task.start]:
        summary.started, summary.start = True, min(starts)
    if parts and all(task.finished and task.finish for task in parts):
        summary.started, summary.remaining = True, 0.0
        summary.finish = max(task.finish for task in parts if task.finish)


def _ancestors(tasks: list[Task], index: int) -> list[int]:
    above: list[int] = []
    while (parent := tasks[above[-1] if above else index].parent) is not None:
        above.append(parent)
        if len(above) >= MAX_OUTLINE_DEPTH:
            raise ValueError(
                f"the outline above {tasks[index].name or tasks[index].id!r} runs in a circle, or "
                "is more than "
                f"{MAX_OUTLINE_DEPTH} levels deep."
            )
    return above
