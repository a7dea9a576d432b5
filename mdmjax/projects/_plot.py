"""The most critical activities, and their chart."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mdmjax import solve
from mdmjax._optional import require
from mdmjax.marginals import as_marginal

from ._network import Network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEGLIGIBLE = 5e-4


def most_critical(takes_time: np.ndarray, criticality: np.ndarray, top: int) -> list[int]:
    """The indices of up to `top` activities, by falling size of criticality and then in order.

    Milestones and dummies are left out: they take no time, so there is nothing to act on.
    """
    if top < 1:
        raise ValueError(f"top = {top}, but at least one activity must be shown.")
    sizes = np.abs(criticality).round(4) * takes_time
    return [int(i) for i in np.argsort(-sizes, kind="stable")[:top] if sizes[i] >= _NEGLIGIBLE]


def plot(durations: Any, net: Network, *, top: int = 20, ax: "Axes | None" = None) -> "Axes":
    """Draw the worst-case criticality of the most critical activities as bars, and return the axes.

    Activities that take no time are left out. A bar to the left is an activity that finishes the project
    sooner by taking longer, as start-to-start and finish-to-finish links allow. Needs the `plot` extra.

    Args:
        durations: One marginal, or one fixed duration, for each activity.
        net: The project.
        top: The most activities to show.
        ax: Matplotlib axes to draw on. By default a new figure is made.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    solution = solve(durations, net)
    solution.check()
    criticality = np.asarray(solution.x)
    if criticality.ndim != 1:
        raise ValueError(f"durations has shape {criticality.shape}, but plot draws one project, not a batch.")
    shown = most_critical(np.asarray(as_marginal(durations).quantile(1.0)) != 0, criticality, top)
    if ax is None:
        ax = pyplot.subplots(figsize=(7, 1.4 + 0.3 * len(shown)), layout="constrained")[1]
    values, places = criticality[shown], range(len(shown))
    bars = ax.barh(places, values, color=["C0" if value > 0 else "C1" for value in values])
    ax.bar_label(bars, fmt="{:.0%}", padding=3)
    # Without the escape, two dollar signs in a name would start a formula.
    ax.set_yticks(places, [net.names[i].replace("$", r"\$") for i in shown])
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_xlim(-1.15 if (values < 0).any() else 0, 1.1)
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel="Criticality in the worst case", title=f"Worst expected makespan: {solution.value:.4g}")
    return ax
