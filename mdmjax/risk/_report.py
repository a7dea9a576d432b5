"""The worst case beside independence and a range of correlations."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core import pose
from .._numerics.arguments import checked, whole_number
from ..marginals import Marginal
from ..polytopes import Polytope
from ._simulate import checked_correlation, checked_matrix, simulate
from ._tail import LEVEL, cvar

_FEWEST_TAIL_DRAWS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """One measure of the optimum: its `worst` value, and its `simulated` one at each correlation."""

    worst: float
    simulated: np.ndarray
    standard_error: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `report` found. It prints as a table.

    Attributes:
        level: of the tail.
        correlations: the common ones, ascending and with 0 for independence, then NaN for each matrix.
        mean: the mean of the optimum: `.worst` is the bound, and `.simulated` and `.standard_error` have
            an entry for each correlation.
        tail: likewise, the mean of its top `1 - level`.
        deviation: the optimum's standard deviation under independence.
        draws: for each correlation.
    """

    level: float
    correlations: np.ndarray
    mean: Comparison
    tail: Comparison
    deviation: float
    draws: int

    def to_dict(self) -> dict[str, object]:
        """The same figures as plain lists and numbers, ready for JSON. A matrix's correlation is None."""
        plain = jax.tree.map(lambda value: np.asarray(value).tolist(), dataclasses.asdict(self))
        return plain | {"correlations": [None if math.isnan(r) else r for r in plain["correlations"]]}

    def __repr__(self) -> str:
        measures = dict(zip(titles(self), (self.mean, self.tail), strict=True))
        common = self.correlations[~np.isnan(self.correlations)]
        names = ["independent" if r == 0 else f"correlation {r:g}" for r in common]
        names += [f"matrix {k + 1}" for k in range(len(self.correlations) - len(common))]
        columns = [["", *names, "worst case"]]
        # Enough decimals to show a hundredth of a standard deviation.
        decimals = int(np.clip(2 - np.floor(np.log10(self.deviation or abs(self.mean.worst) or 1)), 0, 12))
        for title, found in measures.items():
            columns.append([title, *(f"{value:.{decimals}f}" for value in (*found.simulated, found.worst))])
            columns.append(["error", *(f"{error:.{decimals}f}" for error in found.standard_error), "exact"])
        aligned = [[cell.ljust(max(map(len, columns[0]))) for cell in columns[0]]]
        aligned += [[cell.rjust(max(map(len, column))) for cell in column] for column in columns[1:]]
        sentences, independent = [], names.index("independent")
        for title, found in measures.items():
            rows = dict.fromkeys([independent, int(np.argmax(found.simulated))])
            distances = (
                f"{distance(self, found, row)} above {names[row].replace('independent', 'independence')}"
                for row in rows
            )
            sentences.append(f"The worst {title} is {', and '.join(distances)}.")
        heading = f"The optimum under Gaussian copulas ({self.draws:,} draws each), and in the worst case"
        return "\n".join([heading, *map("  ".join, zip(*aligned, strict=True)), "", *sentences])


def titles(report: Report) -> tuple[str, str]:
    return "mean", f"mean of the top {100 * (1 - report.level):.4g}%"


def distance(report: Report, found: Comparison, row: int) -> str:
    """From a simulated value up to the bound. Noise may put it a little below 0."""
    simulated = found.simulated[row]
    gap = max(found.worst - simulated, 0)
    sizes = [f"{gap / simulated:.1%}"] if simulated > report.deviation else []
    sizes += [f"{gap / report.deviation:.1f} sd"] if report.deviation > 0 else []
    return f"{float(f'{gap:.3g}'):g}" + f" ({', '.join(sizes)})" * bool(sizes)


def _tail_mean(draws: np.ndarray, level: float) -> tuple[float, float]:
    """Rockafellar and Uryasev's formula, whose terms also give the standard error."""
    edge = np.quantile(draws, level, method="inverted_cdf")
    terms = edge + np.maximum(draws - edge, 0) / (1 - level)
    return terms.mean(), terms.std(ddof=1) / math.sqrt(len(terms))


def _copulas(correlations: Any, count: int) -> tuple[list[float], list[ArrayLike]]:
    """The common correlations, ascending and with 0, and the matrices. A bare matrix is one entry."""
    entries = (
        list(correlations) if np.iterable(correlations) and not _is_matrix(correlations) else [correlations]
    )
    common = checked_correlation("correlations", np.array([r for r in entries if not np.ndim(r)]), count)
    matrices = [checked_matrix(entry, count) for entry in entries if np.ndim(entry)]
    return np.union1d(common, [0.0]).tolist(), matrices


def _is_matrix(given: Any) -> bool:
    return getattr(given, "ndim", None) == 2 or {np.ndim(row) for row in given} == {1}


def report(
    c: Marginal | ArrayLike,
    X: Polytope,
    *,
    level: float = 0.95,
    correlations: Sequence[ArrayLike] = (0.0, 0.25, 0.5, 0.75, 1.0),
    draws: int = 4000,
    key: PRNGKeyArray | None = None,
) -> Report:
    """Set the worst mean and tail of `Z = max c.x` beside those that Gaussian copulas give.

    Args:
        c: marginals of shape `X.shape`.
        X: the polytope.
        level: the tail is the top `1 - level` of Z.
        correlations: each is a number that every pair of costs shares, or a matrix, as in `simulate`.
            Independence is always added.
        draws: for each correlation.
        key: their random key. The default is fixed, so calls are repeatable.
    """
    c = pose.costs(c, X)
    if c.shape != X.shape or np.ndim(level):
        raise ValueError(
            f"c has shape {c.shape} and level {np.shape(level)}, but a report is on one problem of shape "
            f"{X.shape}, at one level."
        )
    level, draws = float(checked("level", level, LEVEL)), whole_number("draws", draws, 2)
    if draws < (needed := round(_FEWEST_TAIL_DRAWS / (1 - level))):
        raise ValueError(
            f"draws = {draws:,}, but the tail above level = {level:g} needs at least {needed:,}."
        )
    common, matrices = _copulas(correlations, math.prod(X.shape))
    worst = np.asarray(cvar(c, X, np.array([0, level])), float)
    if not np.isfinite(worst).all():
        raise RuntimeError(f"The bounds are {worst}, not finite. mdmjax.solve(c, X).check() says why.")

    key = jax.random.key(0) if key is None else key
    samples = [np.asarray(simulate(key, c, X, draws, correlation=r), float) for r in common + matrices]
    mean, tail = (
        Comparison(float(bound), *np.transpose([_tail_mean(sample, cut) for sample in samples]))
        for bound, cut in zip(worst, (0, level), strict=True)
    )
    shown = np.array(common + [np.nan] * len(matrices))
    return Report(level, shown, mean, tail, float(samples[common.index(0)].std()), draws)
