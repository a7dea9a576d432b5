"""The estimates as text and as data frames."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from mdmjax._optional import require
from mdmjax.choice._models.fitted import Fitted
from mdmjax.choice._models.random import varied_names
from mdmjax.choice._models.structure import parameters_of
from mdmjax.choice._questions import estimates
from mdmjax.choice._questions.estimates import Estimate, error_kind
from mdmjax.choice._storage.noise import describe
from mdmjax.marginals._contract import view

if TYPE_CHECKING:
    from pandas import DataFrame


class _Text(str):
    """Text that a notebook or the prompt shows without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def frame(values: object, rows: object, columns: object) -> "DataFrame":
    pandas = require("pandas", "pandas")
    index, header = (pandas.Index(labels, tupleize_cols=False) for labels in (rows, columns))
    return pandas.DataFrame(np.asarray(values), index, header)


def aligned(rows: Sequence[tuple[str, ...]]) -> list[str]:
    first, *widths = (max(map(len, cells)) for cells in zip(*rows, strict=True))
    return ["   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows]


def _statistics(fitted: Fitted, errors: str | None) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """The parameters' names, standard errors, z and p. All but the first are NaN for a fixed one."""
    parameters = parameters_of(fitted.setting)
    names = [parameter.name for parameter in parameters]
    deviations = np.sqrt(np.abs(np.diag(fitted.covariances[error_kind(fitted, errors)])))
    deviations[np.isin(names, fitted.fixed)] = np.nan
    z = (fitted.values - [parameter.null for parameter in parameters]) / np.where(
        deviations > 0, deviations, np.nan
    )
    return names, deviations, z, 2 * special.ndtr(-np.abs(z))


def table(fitted: Fitted, errors: str | None, level: float) -> "DataFrame":
    names, deviations, z, p = _statistics(fitted, errors)
    columns = [fitted.values, deviations, z, p, *Estimate(fitted.values, deviations).interval(level)]
    return frame(np.column_stack(columns), names, ["estimate", "standard error", "z", "p", "low", "high"])


def why_held(fitted: Fitted, name: str) -> str:
    return "at bound" if fitted.details and name in fitted.details.bounded else "fixed"


def simulation_error(fitted: Fitted) -> float:
    return (
        fitted.details.simulation_error
        if fitted.details
        else math.nan
        if fitted.setting.specification.random
        else 0.0
    )


def measures(fitted: Fitted) -> dict[str, float]:
    learned, value, null = (
        len(fitted.values) - len(fitted.fixed),
        fitted.log_likelihood,
        fitted.null_log_likelihood,
    )
    return {
        "parameters": learned,
        "choices": fitted.observations,
        "log-likelihood": value,
        "null log-likelihood": null,
        "rho squared": 1 - value / null if null else math.nan,
        "adjusted rho squared": 1 - (value - learned) / null if null else math.nan,
        "AIC": 2 * learned - 2 * value,
        "BIC": learned * math.log(fitted.observations) - 2 * value,
    }


def _title(fitted: Fitted) -> str:
    specification, _, _, noise = fitted.setting
    kinds = {
        "mixed": specification.random,
        "latent class": specification.classes > 1,
        "nested": specification.nests,
    }
    words = [word for word, present in kinds.items() if present]
    alike = not (specification.learn_scales or specification.scale_by) and noise.shape in [(), (1,)]
    if alike and view(noise).exponential() is not None:
        words = [*(words or ["multinomial"]), "logit"]
    else:
        words += ["heteroscedastic"] * bool(specification.learn_scales or specification.scale_by) + [
            "marginal distribution model"
        ]
    space = "" if specification.wtp_space is None else " in willingness-to-pay space"
    return f"Model: {' '.join(words)}{space}, with noise {describe(noise)}"


def _implied_rows(fitted: Fitted, errors: str) -> list[tuple[str, ...]]:
    """The deviations and correlations that a Cholesky factor implies."""
    specification, shown = fitted.setting.specification, varied_names(fitted.setting.specification)
    own = [d for d, (name, _) in enumerate(specification.random) if name in specification.correlated]

    def matrix(values: Array) -> Array:
        deviations = estimates.root(jnp.diag(estimates.random_covariance(fitted, values)))
        return jnp.fill_diagonal(estimates.random_correlation(fitted, values), deviations, inplace=False)

    values, deviations = estimates.delta(fitted, matrix, errors)
    names = {(i, i): f"sd[{shown[i]}]" for i in own}
    names |= {(i, j): f"corr[{shown[i]}, {shown[j]}]" for i in own for j in own if j < i}
    return [
        (name, f"{values[place]:#.6g}", f"{deviations[place]:#.5g}", "", "") for place, name in names.items()
    ]


def summary(fitted: Fitted, errors: str | None) -> str:
    (specification, _, alternatives, _), details = fitted.setting, fitted.details
    errors, fit = error_kind(fitted, errors), measures(fitted)
    rows: list[tuple[str, ...]] = [("", "estimate", f"{errors} s.e.", "z", "P>|z|")]
    for value, name, error, z, p in zip(fitted.values, *_statistics(fitted, errors), strict=True):
        cells = (
            (why_held(fitted, name), "", "")
            if name in fitted.fixed
            else (f"{error:#.5g}", f"{z:.2f}", f"{p:.3f}")
        )
        rows.append((name, f"{value:#.6g}", *cells))
    if specification.correlated:
        rows += [("",) * 5, *_implied_rows(fitted, errors)]
    each, error = "person" if specification.by_panel else "choice", simulation_error(fitted)
    # No digit is shown that the draws leave uncertain.
    digits = int(np.clip(math.ceil(-math.log10(error)), 0, 3)) if error > 0 else 3
    choices = "weighted choices" if details and details.weighted else "choices"
    choices += f" by {details.people:,} people" if details and details.people else ""
    lines = [
        _title(fitted),
        f"{fitted.observations:,.10g} {choices} among {len(alternatives)} alternatives",
        "   ".join(f"{key} {fit[key]:.{digits}f}" for key in ("log-likelihood", "AIC", "BIC")),
    ]
    if not math.isnan(fit["rho squared"]):
        lines.append(
            f"null log-likelihood {fitted.null_log_likelihood:.3f}   rho squared {fit['rho squared']:.4f}"
        )
    if specification.classes > 1:
        shares = estimates.class_shares(fitted, fitted.values)
        sizes = "" if shares is None else f"; class shares {', '.join(f'{share:.1%}' for share in shares)}"
        lines.append(f"{specification.classes} latent classes, one for each {each}{sizes}")
    if details and details.starts:
        lines.append("{} of {} starts reached the best optimum".format(*details.starts))
    if specification.random:
        lines.append(
            f"random coefficients: {', '.join(f'{name} {law}' for name, law in specification.random)}"
        )
        accuracy = "" if math.isnan(error) else f"; simulation error of the log-likelihood {error:.2g}"
        lines.append(
            f"{specification.posterior_draws or specification.draws:,} draws for each {each}{accuracy}"
        )
    lines += ["", *aligned(rows)]
    if specification.learn_scales or specification.nests:
        lines += ["", "The z of a nest, or of an alternative's scale, tests whether it is 1."]
    if specification.wtp_space is not None:
        lines += ["", f"The coefficients of the other features are in units of {specification.wtp_space}."]
    return _Text("\n".join(lines))
