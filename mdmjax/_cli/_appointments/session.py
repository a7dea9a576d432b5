"""What the flags say about the session: its length, its clock and the schedule in use today."""

import argparse
import math
import warnings
from typing import NamedTuple

import numpy as np

from ..._files.dates import clock_minutes
from ..._files.numbers import MINUTES
from ..._files.text import listed, plain
from ..._files.visits.day import Day
from ..._files.visits.model import Visits
from ..._numerics.arguments import NON_NEGATIVE, checked

USUAL_ROBUSTNESS = 0.25
_USUAL_GRID_MINUTES = 5
_USUAL_MIN_SLOT_MINUTES = 5
_MOST_BLENDED = 300  # patients; for more, only the closed form is quick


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
    min_slot_on_grid: float
    robustness: float | None  # None if the log is to choose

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
    wait, overtime = (checked(name, getattr(arguments, name), NON_NEGATIVE) for name in ("wait", "overtime"))
    grid /= minutes
    settings = _floors_and_robustness(arguments, visits, day, horizon, grid)
    return Session(horizon, visits.unit, start, grid, current, arguments.reorder, wait, overtime, *settings)


def _floors_and_robustness(
    arguments: argparse.Namespace, visits: Visits, day: Day, horizon: float, grid: float
) -> tuple[float, float, float | None]:
    """The shortest slot with exact times and on the grid, and the robustness unless it is to be chosen."""
    count, floor, robustness = len(day.kinds), arguments.min_slot, arguments.robustness
    if count > _MOST_BLENDED and robustness in (None, 1):
        if robustness is None:
            warnings.warn(
                f"A day of over {_MOST_BLENDED} patients is planned for long visits that all come together, "
                "and by default its slots may be empty.",
                stacklevel=2,
            )
        return floor or 0.0, floor or 0.0, 1.0
    if floor is not None:
        return floor, floor, robustness
    shortest = min(visits.durations[visits.names[kind]].mean() for kind in set(day.kinds))
    floor = float(min(_USUAL_MIN_SLOT_MINUTES / MINUTES.get(visits.unit, 1), shortest / 2, horizon / count))
    if not grid:
        return floor, floor, robustness
    # A grid with fewer steps than patients books some together.
    steps = min(math.ceil(round(floor / grid, 9)), math.floor(round(horizon / count / grid, 9)))
    return floor, min(floor, steps * grid), robustness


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
