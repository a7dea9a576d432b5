"""What the flags say about the session: its length, its clock and the schedule in use today."""

import argparse
import math
from typing import NamedTuple

import numpy as np

from ..._files.dates import clock_minutes
from ..._files.numbers import MINUTES
from ..._files.text import listed, plain
from ..._files.visits.day import Day
from ..._files.visits.model import Visits

_USUAL_GRID_MINUTES = 5


class Session(NamedTuple):
    """Lengths are in the file's `unit`. `start` is in minutes from midnight."""

    horizon: float
    unit: str
    start: float | None
    grid: float
    current: np.ndarray | None  # slots
    reorder: bool
    wait: float
    overtime: float
    min_slot: float
    robustness: float

    def figure(self, length: float | np.ndarray) -> str:
        return f"{length:.{1 if self.unit in ('seconds', 'minutes') else 2}f}"

    def clock(self, time: float) -> str:
        """The time of day, or without a start the time into the session."""
        if self.start is None:
            return f"{round(time, 2):g}"
        hours, minutes = divmod(round(self.start + time * MINUTES[self.unit]), 60)
        return f"{hours % 24:02}:{minutes:02}"


def session_of(arguments: argparse.Namespace, visits: Visits, day: Day) -> Session:
    texts = [plain(text) for text in (arguments.current or "").replace(";", ",").split(",") if text.strip()]
    clocked = bool(texts) and clock_minutes(texts[0]) is not None
    times = [_clock("current", text) for text in texts] if clocked else None if texts else day.times
    start = _clock("start", arguments.start) if arguments.start else times[0] if times else None
    grid = _USUAL_GRID_MINUTES * (start is not None) if arguments.grid is None else arguments.grid
    if not 0 <= grid < math.inf:
        raise ValueError(f"grid = {grid:g}, but it must be a number of minutes, or 0 for none.")
    if visits.unit not in MINUTES and (grid or start is not None):
        raise ValueError(
            f"Clock times need visits in seconds, minutes or hours, but these are in {visits.unit}."
        )
    minutes, horizon = MINUTES.get(visits.unit, 1.0), arguments.horizon
    if arguments.end:
        if start is None or _clock("end", arguments.end) <= start:
            raise ValueError(f"--end {arguments.end} needs a --start that is earlier.")
        horizon = (_clock("end", arguments.end) - start) / minutes
    if not 0 <= horizon < math.inf:
        raise ValueError(f"horizon = {horizon:g}, but it must be finite and non-negative.")
    starts = (
        (np.array(times) - times[0]) / minutes if times else _starts(texts, visits, day) if texts else None
    )
    current = None if starts is None else _slots(starts, len(day.kinds), horizon)
    weights = (arguments.wait, arguments.overtime, arguments.min_slot, arguments.robustness)
    return Session(horizon, visits.unit, start, grid / minutes, current, arguments.reorder, *weights)


def _clock(name: str, text: str) -> float:
    if (minutes := clock_minutes(text.strip())) is None:
        raise ValueError(f"{name} has {text!r}, but it must be a time of day such as 08:30.")
    return minutes


def _starts(texts: list[str], visits: Visits, day: Day) -> np.ndarray:
    """From one length for all the slots, one for each patient, or one for each type."""
    pairs = [text.rpartition("=") for text in texts]
    try:
        lengths = [float(length) for *_, length in pairs]
    except ValueError:
        raise ValueError(
            f"current = {', '.join(texts)!r}, but it must be like 15, or 30,15,15, or 8:00,8:30, or "
            "New=30,Review=15."
        ) from None
    if any(name for name, *_ in pairs):
        by_type = {name.strip().casefold(): length for (name, *_), length in zip(pairs, lengths, strict=True)}
        names = [visits.names[kind] for kind in day.kinds]
        if missing := [name for name in dict.fromkeys(names) if name.casefold() not in by_type]:
            raise ValueError(f"The current schedule gives no length for {listed(missing)}.")
        lengths = [by_type[name.casefold()] for name in names]
    return np.cumsum([0, *(lengths * len(day.kinds) if len(lengths) == 1 else lengths)])[:-1]


def _slots(starts: np.ndarray, count: int, horizon: float) -> np.ndarray:
    """The last slot runs to the end of the session, which is when overtime starts for every schedule."""
    if len(starts) != count:
        raise ValueError(
            f"The current schedule has {len(starts)} appointments, but the day has {count} visits."
        )
    slots = np.diff(starts, append=horizon)
    if not (slots >= 0).all():
        raise ValueError(
            f"The current appointments must be in order, and start within the session's {horizon:g}."
        )
    return slots
