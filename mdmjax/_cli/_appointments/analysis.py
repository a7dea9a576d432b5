"""The figures of a clinic's report."""

from typing import Literal, NamedTuple

import numpy as np

import mdmjax as mdm

from ... import appointments
from ...appointments._history import History
from ...appointments._order import promising_orders
from ...appointments._records import Records
from ...appointments._report import Outcome
from .fitting import bookable, by_means, fit
from .held_out import FOLDS, MOST_PATIENTS, CrossValidation, Figures
from .session import USUAL_ROBUSTNESS, Session

BEST, ROUNDED, BY_MEANS, CURRENT = "recommended", "rounded", "in proportion to the means", "current"
_DRAWS = 20_000
_WORTHWHILE = 0.01  # the share of the cost that another order or timetable must save
_NOTICEABLE = 2e-4  # a change in overtime, as a share of the session
_HEAVIER = 2.0 ** np.arange(1, 11)


class Solved(NamedTuple):
    order: list[int]
    slots: np.ndarray
    cost: float
    lower: float


class EarlierFinish(NamedTuple):
    """A heavier weight on overtime, and about what it would make of the verdict's figures."""

    weight: float
    wait: float
    overtime: float


def starts_of(slots: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(slots[:-1])]


class Analysis:
    """The best schedule beside the others. Patients are listed in the order in which it sees them."""

    def __init__(self, records: Records, history: History, labels: list[str], session: Session):
        self.session, self.given_labels, self._given = session, labels, records
        testable = history.count >= FOLDS and len(labels) <= MOST_PATIENTS
        validation = CrossValidation(history, session) if testable else None
        self.choice = validation.choice if validation else None
        usual = self.choice.robustness if self.choice else USUAL_ROBUSTNESS
        self.robustness = usual if session.robustness is None else session.robustness

        self.as_given = self._solve(list(range(len(labels))))
        weights = np.r_[np.full(len(labels) - 1, session.wait * records.come.mean()), session.overtime]
        orders = promising_orders(records, session.horizon, session.min_slot, weights)
        other = min((self._solve(order) for order in orders), key=lambda s: s.cost, default=None)
        self.better = other if other and other.cost < (1 - _WORTHWHILE) * self.as_given.cost - 1e-9 else None
        self.best = self.better if self.better and session.reorder else self.as_given
        self.records, self.labels = records.in_order(self.best.order), [labels[i] for i in self.best.order]

        schedules = {BEST: self.best.slots, BY_MEANS: by_means(self.records, session)}
        if session.grid:
            schedules[ROUNDED] = bookable(self.best.slots, self.records, session, self.robustness)
        if session.current is not None:
            schedules[CURRENT] = session.current
        self.posted = ROUNDED if session.grid else BEST
        self.baseline = BY_MEANS if session.current is None else CURRENT
        self._laws = self.records.independent(_DRAWS), self.records.comonotone()
        self.report = self._report(schedules)

        self.trial = validation.trial(self.best.order) if validation else None
        simulated = (self._blended(*self.outcomes(name)) for name in (self.posted, self.baseline))
        self.ours, self.theirs = self.trial[:2] if self.trial else simulated
        self.earlier_finish = self._earlier_finish()

    @property
    def verdict(self) -> Literal["switch", "unsure", "keep"]:
        """Whether the timetable beats the baseline: by more than chance would, where days can test that."""
        if self.ours.cost >= (1 - _WORTHWHILE) * self.theirs.cost - 1e-9:
            return "keep"
        return "unsure" if self.trial and not self.trial.significant else "switch"

    def _earlier_finish(self) -> EarlierFinish | None:
        """Where overtime rises, the least doubling of its weight that takes the rise back, or most of it."""
        session, noticeable = self.session, _NOTICEABLE * self.session.horizon
        if self.ours.overtime <= self.theirs.overtime + noticeable:
            return None
        before = self._blended(*self.outcomes(self.posted))

        def with_weight(weight: float) -> EarlierFinish:
            heavier = session._replace(overtime=weight)
            exact = np.asarray(fit(self.records, heavier, self.robustness).slots)
            slots = bookable(exact, self.records, heavier, self.robustness)
            weights = self.records.weights(session.wait, weight)
            after = self._blended(*(days.outcome(slots, weights) for days in self._laws))
            wait, overtime, _ = np.maximum(np.add(self.ours, after) - before, 0).tolist()
            return EarlierFinish(weight, wait, overtime)

        *lighter, heaviest = (_HEAVIER * (max(session.overtime, session.wait) or 1)).tolist()
        earliest = with_weight(heaviest)
        if earliest.overtime > self.ours.overtime - noticeable:
            return None
        limit = max(self.theirs.overtime, earliest.overtime) + noticeable
        return next((found for found in map(with_weight, lighter) if found.overtime <= limit), earliest)

    def _solve(self, order: list[int]) -> Solved:
        best = fit(self._given.in_order(order), self.session, self.robustness)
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
            weights = self.records.in_order(np.argsort(order).tolist()).weights(
                self.session.wait, self.session.overtime
            )
            outcomes = [days.outcome(slots, weights) for days in own]
            rows.append(
                [slots[order], *((each.waiting[order], each.overtime, each.cost) for each in outcomes)]
            )
            errors.append(own[0].standard_error(slots, weights))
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

    def average_wait(self, outcome: Outcome) -> float:
        """That of the patients who come."""
        return float(np.average(outcome.waiting, weights=self.records.come))

    def _blended(self, independent: Outcome, worst: Outcome) -> Figures:
        both = [np.r_[self.average_wait(each), each.overtime, each.cost] for each in (independent, worst)]
        return Figures(*np.dot([1 - self.robustness, self.robustness], both).tolist())

    def cost(self, name: str) -> float:
        """The objective, on the report's days."""
        return self._blended(*self.outcomes(name)).cost

    def current_starts(self) -> np.ndarray | None:
        current = self.session.current
        return None if current is None else starts_of(current)[self.best.order]
