"""Demand curves, and how tastes vary."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from mdmjax._optional import require
from mdmjax.choice._labels import as_label
from mdmjax.choice._models.classes import class_labels
from mdmjax.choice._questions import answers
from mdmjax.choice._questions.demand import demand_of
from mdmjax.choice._questions.market import Market

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 31
_BINS = 40


def _axes(ax: "Axes | None") -> "Axes":
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax


def _plain(text: object) -> str:
    """Matplotlib reads what lies between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def demand_curves(
    market: Market, alternative: Hashable, span: tuple[float, float], ax: "Axes | None"
) -> "Axes":
    demand, factors, label = demand_of(market, None), np.linspace(*span, _POINTS), as_label(alternative)
    shares = np.array([demand(factors={label: factor}) for factor in factors])
    ax = _axes(ax)
    curves = [
        ax.plot(100 * (factors - 1), 100 * own, linewidth=2.5 if other == label else 1.2)[0]
        for other, own in zip(market.alternatives, shares.T, strict=True)
    ]
    ax.legend(curves, [_plain(other) for other in market.alternatives], frameon=False)
    ax.set(xlabel=_plain(f"Change in {market.variable} of {label}, %"), ylabel="Share, %", ylim=(0, None))
    return ax


def tastes(market: Market, feature: str, ax: "Axes | None") -> "Axes":
    specification, names, *_ = market.fitted.setting
    if feature not in names:
        raise ValueError(f"There is no feature {feature!r}; the model has {list(names)}.")
    coefficients, shares = answers.tastes(market)
    values, ax = coefficients[:, names.index(feature)], _axes(ax)
    if feature in dict(specification.random):
        ax.hist(values, _BINS, weights=100 * shares)
    else:
        values, shares = (values, shares) if specification.classes > 1 else (values[:1], np.ones(1))
        ax.stem(values, 100 * shares, basefmt=" ")
        for label, value, share in zip(
            class_labels(len(values)) if len(values) > 1 else (), values, shares, strict=False
        ):
            ax.annotate(label, (value, 100 * share), (0, 6), textcoords="offset points", ha="center")
        ax.margins(0.15)
    ax.set(xlabel=_plain(f"Coefficient of {feature}"), ylabel="People, %", ylim=(0, None))
    return ax
