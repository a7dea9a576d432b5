"""A log's past days, to fit a schedule on some dates and replay it on the others."""

from typing import NamedTuple

import numpy as np

from .._files.visits.model import Visits
from ._records import Records

_REPLAYS = 4000  # over the whole log
_MOST_REPLAYS_OF_A_DAY = 50


class Replays(NamedTuple):
    """Past days' visits in the day to schedule: a row for each patient, and a column for each replay."""

    durations: np.ndarray
    came: np.ndarray
    dates: np.ndarray

    def in_order(self, order: list[int]) -> "Replays":
        return Replays(self.durations[order], self.came[order], self.dates)

    def by_date(self, slots: np.ndarray) -> np.ndarray:
        """For each date, the mean total wait of those who came, the overtime, and how many came."""
        delay, waiting = np.zeros((2, len(self.dates)))
        for durations, came, slot in zip(self.durations, self.came, slots, strict=True):
            waiting += came * delay
            delay = np.maximum(delay + durations - slot, 0)
        _, dates, counts = np.unique(self.dates, return_inverse=True, return_counts=True)
        return np.array(
            [np.bincount(dates, each) / counts for each in (waiting, delay, self.came.sum(axis=0))]
        ).T


class History:
    """The dated visits of the kinds that the day has. Dates are numbered from 0, in order."""

    def __init__(self, visits: Visits, whole: Records):
        self._whole, used = whole, {visits.names[kind]: kind for kind in whole.kinds}
        rows = [
            (day.date.toordinal(), index, used[visit.type], visit.length, visit.came)
            for index, day in enumerate(visits.days)
            for visit in day.visits
            if visit.type in used
        ]
        ordinals, self._days, self._kinds, self._lengths, came = np.reshape(rows, (-1, 5)).T
        distinct, self._dates = np.unique(ordinals, return_inverse=True)
        self._came, self.count = came.astype(bool), len(distinct)
        self._repeats = int(np.clip(_REPLAYS // max(len(visits.days), 1), 1, _MOST_REPLAYS_OF_A_DAY))

    def records(self, dates: np.ndarray) -> Records:
        """What those dates alone tell. A kind that none of them saw keeps the whole log's records."""
        observed, attendance = list(self._whole.observed), self._whole.attendance.copy()
        for kind in set(self._whole.kinds):
            own = np.isin(self._dates, dates) & (self._kinds == kind)
            if self._came[own].any():
                observed[kind], attendance[kind] = np.sort(self._lengths[own]), self._came[own].mean()
        return Records(observed, self._whole.kinds, attendance)

    def replays(self, dates: np.ndarray) -> Replays:
        """Each past day's visits of a kind, shuffled into that kind's places.

        So what made a whole day slow is kept. Places that a day cannot fill get visits from the other
        `dates`, or from all the records if those have none of that kind.
        """
        rng, kinds, within = (
            np.random.default_rng(dates[0]),
            np.array(self._whole.kinds),
            np.isin(self._dates, dates),
        )
        days, first = np.unique(self._days[within], return_index=True)
        durations, came = np.zeros((2, len(kinds), len(days), self._repeats))
        for kind in set(self._whole.kinds):
            places, rows = np.flatnonzero(kinds == kind), np.flatnonzero(within & (self._kinds == kind))
            visits = np.column_stack([self._lengths[rows], self._came[rows]])
            for k, day in enumerate(days):
                own = self._days[rows] == day
                others = visits[~own] if not own.all() else self._all_visits(kind)
                drawn = _fill(rng, visits[own], others, len(places), self._repeats)
                durations[places, k], came[places, k] = drawn.T
        dates = np.repeat(self._dates[within][first], self._repeats)
        return Replays(durations.reshape(len(kinds), -1), came.reshape(len(kinds), -1), dates)

    def _all_visits(self, kind: int) -> np.ndarray:
        lengths = self._whole.observed[kind]
        no_shows = round(len(lengths) * (1 - self._whole.attendance[kind]))
        return np.column_stack([lengths, np.arange(len(lengths)) >= no_shows])


def _fill(
    rng: np.random.Generator, own: np.ndarray, others: np.ndarray, places: int, repeats: int
) -> np.ndarray:
    """`repeats` lists of `places` visits: `own` without replacement, and then `others`, in a random order."""
    borrowed = rng.choice(others, (repeats, max(places - len(own), 0)))
    pool = np.concatenate([np.broadcast_to(own, (repeats, *own.shape)), borrowed], axis=1)
    return np.take_along_axis(pool, rng.random((*pool.shape[:2], 1)).argsort(axis=1), axis=1)[:, :places]
