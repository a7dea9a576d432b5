"""A picture of how much dependence matters."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._optional import require
from ._report import Report, distance, titles

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(report: Report, *, axes: "Sequence[Axes] | None" = None) -> "Sequence[Axes]":
    """Draw the mean and the tail against the correlation, each under its bound. Needs the `plot` extra.

    Returns the two matplotlib axes: `axes`, or by default those of a new figure.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    if not isinstance(report, Report):
        raise ValueError(f"report must be what risk.report returns, but it is {type(report).__name__}.")
    if axes is None:
        _, axes = pyplot.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    if len(axes) != 2:
        raise ValueError(f"There are {len(axes)} axes, but the mean and the tail need one each.")

    common = ~np.isnan(report.correlations)
    correlations, independent = report.correlations[common], report.correlations.tolist().index(0)
    for ax, title, found in zip(axes, titles(report), (report.mean, report.tail), strict=True):
        simulated, errors = found.simulated[common], 2 * found.standard_error[common]
        ax.axhline(found.worst, color="tab:red", label="worst case")
        ax.fill_between(correlations, simulated, found.worst, color="tab:red", alpha=0.1, linewidth=0)
        ax.errorbar(correlations, simulated, errors, marker=".", label="Gaussian copula, ± 2 errors")
        ax.plot(0, simulated[independent], "ko", label="independent", zorder=3)
        for k, value in enumerate(found.simulated[~common], 1):
            ax.axhline(value, color=f"C{k}", linestyle="--", label=f"matrix {k}")
        ax.set_title(
            f"{title.capitalize()}\nworst case: {distance(report, found, independent)} above independence",
            size="medium",
        )
        ax.set_xlabel("correlation of every pair")
    axes[0].set_ylabel("optimum")
    axes[0].legend(frameon=False)
    return axes
