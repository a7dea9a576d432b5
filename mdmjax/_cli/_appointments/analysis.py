"""The figures of a clinic's report. Only the schedule is compiled; all that prices it is NumPy."""

from typing import NamedTuple

import numpy as np

import mdmjax as mdm

from ... import appointments
from ...appointments._grid import on_grid
from ...appointments._order import promising_orders
from ...appointments._records import Records
from ...appointments._report import Outcome
from .session import Session

BEST, ROUNDED, BY_MEANS, CURRENT = "recommended", "rounded", "in proportion to the means", "current"
_DRAWS, _SEARCH_DRAWS = 20_000, 2_000
_WORTHWHILE = 0.01  # the share of the cost that another order must save
_NOTICEABLE = 0.005  # a rise in overtime, as a share of the session
_HEAVIER = (2, 4, 8, 16, 32)


class Solved(NamedTuple):
    order: list[int]
    slots: np.ndarray
    cost: float
    lower: float


def starts_of(slots: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(slots[:-1])]


class Analysis:
    """The best schedule beside the others. Patients are listed in the order in which it sees them."""

    def __init__(self, records: Records, labels: list[str], session: Session):
        self.session, self.given_labels = session, labels
        self.as_given = self._solve(records, list(range(len(labels))))
        self._weights = np.r_[np.full(len(labels) - 1, session.wait), session.overtime]
        orders = promising_orders(records, session.horizon, session.min_slot, self._weights)
        other = min((self._solve(records, order) for order in orders), key=lambda s: s.cost, default=None)
        self.better = other if other and other.cost < (1 - _WORTHWHILE) * self.as_given.cost - 1e-9 else None
        self.best = self.better if self.better and session.reorder else self.as_given
        self.records, self.labels = records.in_order(self.best.order), [labels[i] for i in self.best.order]

        means = self.records.means
        shares = means / means.sum() if means.any() else np.full(len(means), 1 / len(means))
        schedules = {BEST: self.best.slots, BY_MEANS: session.horizon * shares}
        if session.grid:
            days = self.records.blend(session.robustness, _SEARCH_DRAWS)
            schedules[ROUNDED] = on_grid(self.best.slots, session.grid, session.min_slot, days, self._weights)
        if session.current is not None:
            schedules[CURRENT] = session.current
        self.posted = ROUNDED if session.grid else BEST
        self.baseline = BY_MEANS if session.current is None else CURRENT
        self._laws = self.records.independent(_DRAWS), self.records.together()
        self.report = self._report(schedules)
        self.earlier_finish = self._earlier_finish()

    def _earlier_finish(self) -> tuple[float, Outcome] | None:
        """Where overtime rises, a weight on it that avoids the rise, and the independent outcome."""
        limit = self.outcomes(self.baseline)[0].overtime + _NOTICEABLE * self.session.horizon
        if self.outcomes(self.posted)[0].overtime <= limit:
            return None
        for factor in _HEAVIER:
            weight = factor * max(self.session.overtime, self.session.wait)
            slots = self._solve(self.records, list(range(len(self.labels))), weight).slots
            if (outcome := self._laws[0].outcome(slots, self._weights)).overtime <= limit:
                return weight, outcome
        return None

    def _solve(self, records: Records, order: list[int], overtime: float | None = None) -> Solved:
        session = self.session
        best = appointments.schedule(
            records.in_order(order).laws(),
            session.horizon,
            wait=session.wait,
            overtime=session.overtime if overtime is None else overtime,
            min_slot=session.min_slot,
            robustness=session.robustness,
        )
        if not best.converged:
            raise RuntimeError(
                f"No schedule was found: the solver's status is {mdm.Status(int(best.status)).name}."
            )
        return Solved(order, np.asarray(best.slots), float(best.cost), float(best.lower))

    def _report(self, schedules: dict[str, np.ndarray]) -> appointments.Report:
        """The current schedule keeps the given order, though its figures are listed in the new one."""
        rows, errors = [], []
        for name, slots in schedules.items():
            order = np.array(self.best.order) if name == CURRENT else np.arange(len(slots))
            own = [days._replace(durations=days.durations[np.argsort(order)]) for days in self._laws]
            outcomes = [days.outcome(slots, self._weights) for days in own]
            rows.append(
                [slots[order], *((each.waiting[order], each.overtime, each.cost) for each in outcomes)]
            )
            errors.append(own[0].standard_error(slots, self._weights))
        all_slots, *by_law = zip(*rows, strict=True)
        independent, worst = (Outcome(*map(np.array, zip(*each, strict=True))) for each in by_law)
        return appointments.Report(
            tuple(schedules), tuple(self.labels), np.array(all_slots), independent, worst, np.array(errors)
        )

    def slots(self, name: str) -> np.ndarray:
        return self.report.slots[self.report.names.index(name)]

    def outcomes(self, name: str) -> tuple[Outcome, Outcome]:
        """One schedule's figures under independence and in the worst case."""
        k, both = self.report.names.index(name), (self.report.independent, self.report.worst_case)
        independent, worst = (Outcome(each.waiting[k], each.overtime[k], each.cost[k]) for each in both)
        return independent, worst

    def cost(self, name: str) -> float:
        """The objective, on the report's days."""
        independent, worst = self.outcomes(name)
        return float(self.session.robustness * worst.cost + (1 - self.session.robustness) * independent.cost)

    def current_starts(self) -> np.ndarray | None:
        current = self.session.current
        return None if current is None else starts_of(current)[self.best.order]
