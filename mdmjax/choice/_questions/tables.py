"""The estimates as text and as data frames."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from mdmjax._numerics.arguments import Domain, checked
from mdmjax._optional import require
from mdmjax.choice._models.fitted import ERROR_KINDS, Fitted
from mdmjax.choice._models.structure import parameters_of
from mdmjax.choice._storage.noise import describe

if TYPE_CHECKING:
    from pandas import DataFrame

_LEVEL = Domain(lambda level: (level > 0) & (level < 1), "between 0 and 1, such as 0.95")


class _Text(str):
    """Text that a notebook or the prompt shows without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def covariance(fitted: Fitted, errors: str) -> np.ndarray:
    if errors not in ERROR_KINDS:
        raise ValueError(f"errors is {errors!r}; expected one of {ERROR_KINDS}.")
    if errors not in fitted.covariances:
        raise ValueError("Clustered errors need a fit to data whose panel has two or more members.")
    return fitted.covariances[errors].copy()


def half_width(level: float) -> float:
    """Of a normal interval, in standard errors."""
    return float(special.ndtri((1 + checked("level", level, _LEVEL)) / 2))


def frame(values: object, rows: object, columns: object) -> "DataFrame":
    pandas = require("pandas", "pandas")
    index, header = (pandas.Index(labels, tupleize_cols=False) for labels in (rows, columns))
    return pandas.DataFrame(np.asarray(values), index, header)


def _statistics(fitted: Fitted, errors: str) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """The parameters' names, standard errors, z and p. All but the first are NaN for a fixed one."""
    parameters = parameters_of(fitted.setting)
    names = [parameter.name for parameter in parameters]
    deviations = np.sqrt(np.abs(np.diag(covariance(fitted, errors))))
    deviations[np.isin(names, fitted.fixed)] = np.nan
    with np.errstate(all="ignore"):
        z = np.where(
            deviations > 0,
            (fitted.values - [parameter.null for parameter in parameters]) / deviations,
            np.nan,
        )
    return names, deviations, z, 2 * special.ndtr(-np.abs(z))


def estimates(fitted: Fitted, errors: str, level: float) -> "DataFrame":
    names, deviations, z, p = _statistics(fitted, errors)
    reach = half_width(level) * deviations
    columns = [fitted.values, deviations, z, p, fitted.values - reach, fitted.values + reach]
    return frame(np.column_stack(columns), names, ["estimate", "standard error", "z", "p", "low", "high"])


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


def summary(fitted: Fitted, errors: str) -> str:
    specification, _, alternatives, noise = fitted.setting
    rows = [("", "estimate", f"{errors} s.e.", "z", "P>|z|")]
    for value, name, error, z, p in zip(fitted.values, *_statistics(fitted, errors), strict=True):
        cells = ("fixed", "", "") if name in fitted.fixed else (f"{error:#.5g}", f"{z:.2f}", f"{p:.3f}")
        rows.append((name, f"{value:#.6g}", *cells))
    first, *widths = (max(map(len, cells)) for cells in zip(*rows, strict=True))
    fit, each = measures(fitted), "member of the panel" if specification.by_panel else "choice"
    lines = [
        f"Choice model with noise {describe(noise)}",
        f"{fitted.observations:,.10g} choices among {len(alternatives)} alternatives",
        f"log-likelihood {fitted.log_likelihood:.3f}   AIC {fit['AIC']:.3f}   BIC {fit['BIC']:.3f}",
    ]
    if not math.isnan(fit["rho squared"]):
        lines.append(
            f"null log-likelihood {fitted.null_log_likelihood:.3f}   rho squared {fit['rho squared']:.4f}"
        )
    if specification.classes > 1:
        lines.append(f"{specification.classes} latent classes, one for each {each}")
    if specification.random:
        lines.append(f"{specification.draws:,} draws for each {each}")
    lines += [
        "",
        *("   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows),
    ]
    if specification.learn_scales or specification.nests:
        lines += ["", "The z of a nest, or of an alternative's scale, tests whether it is 1."]
    return _Text("\n".join(lines))
