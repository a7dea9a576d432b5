"""A picture of schedules and their delays."""

from typing import Any

import numpy as np

from .._optional import require
from ._report import Report, report

# Past this many patients their names no longer fit in the slots.
_MOST_LABELS = 30


def plot(schedules: Any, durations: Any = None, *, ax: Any = None) -> Any:
    """Draw each schedule's slots on a time line, and under each appointment its expected delay.

    The bars at the end of a line are the overtime. Needs the `plot` extra.

    Args:
        schedules: a `Report`, or anything that `report` takes as schedules.
        durations: one marginal per patient; not needed with a `Report`.
        ax: the matplotlib axes to draw on. The default makes a new figure.

    Returns:
        The axes.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    if isinstance(schedules, Report) != (durations is None):
        raise ValueError("Pass either a Report alone, or schedules together with their durations.")
    shown = schedules if isinstance(schedules, Report) else report(schedules, durations)
    if ax is None:
        _, ax = pyplot.subplots(figsize=(9, 1.3 + 1.1 * len(shown.names)), layout="constrained")

    for row, slots in enumerate(shown.slots):
        times = np.r_[0, np.cumsum(slots)]
        label = "slot" if row == 0 else None
        bars = ax.barh(row, slots, 0.3, times[:-1], color="0.88", edgecolor="0.35", label=label)
        if len(slots) <= _MOST_LABELS:
            names = [name if slot > 0 else "" for name, slot in zip(shown.patients, slots, strict=True)]
            ax.bar_label(bars, names, label_type="center", fontsize="small")

        # Each delay has a lane of its own, since a long one runs past the next appointment.
        lane = 0.55 / len(slots)
        lanes = row + 0.17 + lane * (np.arange(len(slots)) + 0.5)
        ax.vlines(times[1:], row + 0.15, lanes + lane / 2, color="0.6", linewidth=0.5)
        for outcome, colour, name in (
            (shown.worst_case, "tab:orange", "expected delay, worst case"),
            (shown.independent, "tab:blue", "expected delay, independent"),
        ):
            delays = np.r_[outcome.waiting[row, 1:], outcome.overtime[row]]
            ax.barh(lanes, delays, 0.85 * lane, times[1:], color=colour, label=name if row == 0 else None)

    ax.set_yticks(range(len(shown.names)), shown.names)
    ax.set(xlabel="time", ylim=(len(shown.names) - 0.2, -0.3))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax
