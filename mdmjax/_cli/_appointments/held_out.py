"""Choosing the robustness, and testing the timetable, on days that it was not fitted to."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...appointments._history import History, Replays
from ...optimize import choose_robustness
from ...optimize._robustness import select, split
from .fitting import bookable, by_means, fit
from .session import Session

FOLDS = 5
MOST_PATIENTS = 100
_SETTINGS = (0.0, 0.1, 0.25, 0.5, 0.75)  # 1 would compile a second program, and gains next to nothing
_CONFIDENCE = 0.95


class Figures(NamedTuple):
    """Means over days."""

    wait: float  # of a patient who came
    overtime: float
    cost: float


class Trial(NamedTuple):
    """The timetable beside the schedule that it would replace."""

    ours: Figures
    theirs: Figures
    savings: np.ndarray  # on each date
    standard_error: float  # of their mean
    significant: bool


class CrossValidation:
    """Each fold is a run of whole dates."""

    def __init__(self, history: History, session: Session):
        self._history, self._session = history, session
        self._dates, self._folds = np.arange(history.count), split(history.count, FOLDS)
        self._replays = {own[0]: history.replays(own) for own in self._folds}
        self._slots = functools.cache(self._fit)
        self.choice = None
        if session.robustness is None:
            self.choice = choose_robustness(
                # The final fit is the caller's, so a decision is put off until it is priced.
                lambda dates, robustness: (tuple(dates), robustness),
                lambda decision, dates: self._costs(self._replays[dates[0]], self._slots(*decision)).mean(),
                self._dates,
                folds=FOLDS,
                settings=_SETTINGS,
            )

    def _fit(self, dates: tuple[int, ...], robustness: float, order: tuple[int, ...] = ()) -> np.ndarray:
        records = self._history.records(np.array(dates))
        return np.asarray(fit(records.in_order(order) if order else records, self._session, robustness).slots)

    def _costs(self, replays: Replays, slots: np.ndarray) -> np.ndarray:
        return self._priced(replays.by_date(slots))

    def _priced(self, by_date: np.ndarray) -> np.ndarray:
        return by_date @ [self._session.wait, self._session.overtime, 0]

    def _robustness_without(self, fold: int) -> float:
        """A fold's own costs have no say in the setting that it tests."""
        if self.choice is None:
            return self._session.robustness or 0.0
        sizes = [len(own) for k, own in enumerate(self._folds) if k != fold]
        return float(self.choice.settings[select(np.delete(self.choice.fold_costs, fold, axis=0), sizes)[0]])

    def trial(self, order: list[int]) -> Trial:
        """The patients are seen in this order, but the current schedule keeps the given one."""
        session, ours, theirs = self._session, [], []
        reordered = () if order == sorted(order) else (tuple(order),)
        for fold, own in enumerate(self._folds):
            dates, robustness = np.delete(self._dates, own), self._robustness_without(fold)
            records, given = self._history.records(dates).in_order(order), self._replays[own[0]]
            slots = bookable(self._slots(tuple(dates), robustness, *reordered), records, session, robustness)
            ours.append(given.in_order(order).by_date(slots))
            if session.current is None:
                theirs.append(given.in_order(order).by_date(by_means(records, session)))
            else:
                theirs.append(given.by_date(session.current))
        return self._compared(np.vstack(ours), np.vstack(theirs))

    def _compared(self, ours: np.ndarray, theirs: np.ndarray) -> Trial:
        def figures(by_date: np.ndarray) -> Figures:
            waiting, overtime, came = by_date.mean(axis=0).tolist()
            return Figures(waiting / (came or 1), overtime, float(self._priced(by_date).mean()))

        savings = self._priced(theirs) - self._priced(ours)
        error = float(savings.std(ddof=1) / np.sqrt(len(savings)))
        significant = bool(savings.mean() > stdtrit(len(savings) - 1, _CONFIDENCE) * error)
        return Trial(figures(ours), figures(theirs), savings, error, significant)
