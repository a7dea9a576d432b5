"""Projects from files."""

import datetime
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._files.dates import as_moment
from .._files.schedules import read_schedule
from .._files.schedules.calendar import Calendar
from .._files.schedules.model import Estimate
from .._files.schedules.ranges import apply_ranges
from .._files.table import Options
from .._files.text import naming_file, read_bytes, without_collecting
from ..marginals import Marginal, Triangular, as_float
from ._dates import Clock
from ._durations import durations_of
from ._network import Network
from ._plan import Plan
from ._planning import plan_of
from ._stored import warn_if_different

PathLike = str | os.PathLike[str]
Date = str | datetime.date


class Project(eqx.Module):
    """A project as `read` returns it. Activities are in the order of the file.

    Attributes:
        network: The precedence network.
        durations: `Triangular` marginals if any activity is uncertain, otherwise the array `nominal`.
            An activity with a probability below 1 is triangular with that probability, and otherwise 0.
        nominal: The most likely duration of each activity, or of what remains of it; 0 for such a risk.
        probabilities: The chance that each activity happens.
        unit: That of all lengths of time: the table's own if it has only one, and otherwise working days.
        notes: Sentences on how the file was understood.
    """

    network: Network
    durations: Marginal | Float[Array, " n"]
    nominal: Float[Array, " n"]
    probabilities: Float[Array, " n"]
    unit: str = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    _clock: Clock | None = eqx.field(static=True)

    def __init__(
        self, network: Network, durations: Marginal | Array, nominal: Array, *, plan: Plan | None = None
    ):
        self.network, self.durations, self.nominal = network, durations, nominal
        self.probabilities = as_float(plan.probabilities if plan else np.ones(np.shape(nominal)))
        self.unit, self.notes = (plan.unit, tuple(plan.notes)) if plan else ("days", ())
        self._clock = plan.clock if plan else None

    @property
    def names(self) -> tuple[str, ...]:
        """The activities' names. One that the file repeats is followed by its id."""
        return tuple(self.network.names)

    def date(self, makespan: float) -> datetime.datetime:
        """When a makespan ends, on the project's calendar."""
        if self._clock is None:
            raise ValueError("The file gives no start date. Pass one to read, as in start='2026-03-02'.")
        if not np.isfinite(makespan):
            raise ValueError(f"makespan = {makespan}, but it must be finite.")
        return self._clock.moment(float(makespan))

    def __repr__(self) -> str:
        kind = "uncertain" if isinstance(self.durations, Marginal) else "fixed"
        kind = "triangular" if isinstance(self.durations, Triangular) else kind
        return f"Project({len(self.names)} activities, {kind} durations)"


def read(
    path: PathLike,
    *,
    spread: tuple[float, float] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    date_order: str | None = None,
    ranges: PathLike | None = None,
    project: str | None = None,
    start: Date | None = None,
    workdays: str | None = None,
    holidays: Iterable[Date] = (),
) -> Project:
    """Read a task list in CSV or `.xlsx`, Microsoft Project XML, Primavera XER, or a `.sm` or `.rcp` file.

    With the `mpxj` extra and Java, it also reads `.mpp` files and Primavera's XML.

    A task list has the columns id, name, predecessors, optimistic, most_likely and pessimistic, or one
    column, duration, for the last three. Predecessors look like `3`, `3;7`, `12FS+2` or `5SS-1`. What could
    change the schedule is either used or named in a warning, and so is a nominal finish that differs from
    the one in the file. Resources are ignored.

    Args:
        path: The file.
        spread: Factors `(low, high)`, such as `(0.8, 1.5)`. An activity that the file gives one duration `d`
            gets `Triangular(low * d, d, high * d)`. Those with a range of their own keep it.
        encoding: The file's encoding, where it is detected wrongly.
        decimal: `"."` or `","`, for a file whose numbers could be read either way, such as `1,250`.
        sheet: The sheet of a workbook. By default it is the one with the most known headings.
        columns: For roles such as `"duration"`, the heading or the number of their column; `""` for none.
        date_order: `"dmy"` or `"mdy"`, for a table whose dates could be read either way.
        ranges: A second table, with the columns id, optimistic and pessimistic, and perhaps most_likely.
        project: The name of one of the file's projects. By default they are taken together.
        start: The date from which the remaining work runs, in place of the file's.
        workdays: The working week, such as `"mon-sat"`, in place of the file's or of Monday to Friday.
        holidays: More days off.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous. The message gives the place and the cause.
    """
    options = Options(encoding, decimal, sheet, columns or {}, date_order)
    plan = read_plan(path, options, spread, ranges, project, start, workdays, holidays)
    nominal = as_float(plan.nominal)
    uncertain = np.ptp(plan.estimates, axis=1).any() or (plan.probabilities < 1).any()
    durations = durations_of(plan.estimates, plan.probabilities) if uncertain else nominal
    with without_collecting():
        network = Network(len(plan.tasks), plan.links, names=plan.names, events=plan.events)
    return Project(network, durations, nominal, plan=plan)


@without_collecting()
def read_plan(
    path: PathLike,
    options: Options,
    spread: tuple[float, float] | None = None,
    ranges: PathLike | None = None,
    project: str | None = None,
    start: Date | None = None,
    workdays: str | None = None,
    holidays: Iterable[Date] = (),
) -> Plan:
    """All of `read` that needs no JAX."""
    if spread is not None and not (np.shape(spread) == (2,) and 0 <= spread[0] <= 1 <= spread[1] < np.inf):
        raise ValueError(
            f"spread = {spread}, but it must be two factors with 0 <= low <= 1 <= high, like 0.8, 1.5."
        )
    origin = None if start is None else as_moment("start", start)
    holidays = [holidays] if isinstance(holidays, str | datetime.date) else holidays
    days_off = {as_moment("a holiday", day).toordinal(): () for day in holidays}

    def amend(calendar: Calendar) -> Calendar:
        return (calendar.with_workdays(workdays) if workdays else calendar).with_exceptions(days_off)

    schedule = read_schedule(Path(path), options, amend)
    if ranges is not None:
        with naming_file(Path(ranges)):
            apply_ranges(schedule, read_bytes(Path(ranges)), options)
    if spread is not None:
        schedule.notes.append(
            f"Each single duration ranges from {spread[0]:g} to {spread[1]:g} times its value."
        )
        for task in schedule.tasks:
            low, mode, high = task.estimate
            task.estimate = (
                Estimate(spread[0] * mode, mode, spread[1] * mode) if low == high else task.estimate
            )
    for part in schedule.projects:
        part.status_date = origin or part.status_date
    with naming_file(Path(path)):
        plan = plan_of(schedule, project)
        warn_if_different(plan)
    return plan
