"""Marginals from SciPy's frozen distributions and random variables."""

import re
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from ..._numerics.arguments import NON_NEGATIVE, checked
from .._marginal import Marginal, stretched
from .beta import Beta
from .discrete import Discrete
from .exponential import Exponential, Pareto
from .gamma import Gamma
from .gumbel import Gumbel
from .interval import Triangular, Uniform
from .normal import LogNormal, Normal
from .symmetric import Laplace, Logistic
from .weibull import Weibull

_MAX_ATOMS = 10**7
_CHECKED_LEVELS = np.array([0.1234, 0.5678, 0.9012])
_CHECK_TOLERANCE = 1e-4

# Each law at loc = 0 and scale = 1, as a function of SciPy's shape parameters.
_CONTINUOUS: dict[str, Callable[..., Marginal]] = {
    "arcsine": lambda: Beta(0.5, 0.5),
    "beta": Beta,
    "chi2": lambda df: Gamma(df / 2, 2),
    "erlang": lambda a: Gamma(a, 1),
    "expon": lambda: Exponential(1),
    "gamma": lambda a: Gamma(a, 1),
    "gibrat": lambda: LogNormal(0, 1),
    "gumbel_l": lambda: -Gumbel(0, 1),
    "gumbel_r": lambda: Gumbel(0, 1),
    "laplace": lambda: Laplace(0, 1),
    "logistic": lambda: Logistic(0, 1),
    "lognorm": lambda s: LogNormal(0, s),
    "lomax": lambda c: Pareto(c, 1) - 1,
    "norm": lambda: Normal(0, 1),
    "pareto": lambda b: Pareto(b, 1),
    "powerlaw": lambda a: Beta(a, 1),
    "rayleigh": lambda: Weibull(2, 2**0.5),
    "rdist": lambda c: 2 * Beta(c / 2, c / 2) - 1,
    "semicircular": lambda: 2 * Beta(1.5, 1.5) - 1,
    "triang": lambda c: Triangular(0, c, 1),
    "uniform": lambda: Uniform(0, 1),
    "weibull_max": lambda c: -Weibull(c, 1),
    "weibull_min": lambda c: Weibull(c, 1),
}
_WAYS_OUT = (
    "Approximate it by mdmjax.Empirical(law.ppf((numpy.arange(n) + 0.5) / n)), or subclass mdmjax.Marginal."
)


def from_scipy(law: Any) -> Marginal:
    """The marginal that equals a SciPy law, such as `stats.gamma(2, scale=3)` or `stats.Normal()`.

    Parameters may be arrays. This takes any discrete law with a finite support, and each continuous law
    that is a shift or a multiple of one of the package's families. It never approximates: other laws
    raise `ValueError`.
    """
    from scipy import stats  # Imported here because it is slow to load.

    if hasattr(law, "iccdf") and not isinstance(law, type):
        return _of_random_variable(law, stats)
    if isinstance(law, stats.rv_discrete) and hasattr(law, "xk"):
        law = law()
    family = getattr(law, "dist", None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            "from_scipy needs a frozen univariate distribution, such as scipy.stats.norm(0, 1) with its "
            f"parameters given, but got {type(law).__name__}."
        )
    names = _shape_names(family)
    given = {"loc": 0, "scale": 1, **dict(zip([*names, "loc", "scale"], law.args, strict=False)), **law.kwds}
    given = {name: x if np.isscalar(x) else np.asarray(x) for name, x in given.items()}
    shapes = [given[name] for name in names]
    if isinstance(family, stats.rv_discrete):
        return _enumerated(family, shapes) + given["loc"]
    if family.name not in _CONTINUOUS or type(family) is not type(getattr(stats, family.name)):
        raise ValueError(
            f"from_scipy has no exact counterpart of {family.name}. {_WAYS_OUT} "
            f"The continuous laws that it knows are {', '.join(_CONTINUOUS)}."
        )
    c = stretched(
        _CONTINUOUS[family.name](*shapes), checked("scale", given["scale"], NON_NEGATIVE, owner="from_scipy")
    )
    return c if np.ndim(given["loc"]) == 0 and given["loc"] == 0 else c + given["loc"]


def _of_random_variable(law: Any, stats: ModuleType) -> Marginal:
    """SciPy's newer classes. Some keep their parts private, so the result is checked by its quantiles."""
    c, levels = _counterpart(law, stats), _CHECKED_LEVELS.reshape(-1, *[1] * np.ndim(law.median()))
    if c is not None:
        expected = law.icdf(levels)
        if np.allclose(c.quantile(levels), expected, rtol=0, atol=_CHECK_TOLERANCE * np.abs(expected).max()):
            return c
    raise ValueError(f"from_scipy has no exact counterpart of {law}. {_WAYS_OUT.replace('ppf', 'icdf')}")


def _counterpart(law: Any, stats: ModuleType) -> Marginal | None:
    match type(law).__name__:
        case "Normal" | "StandardNormal":
            return Normal(law.mu, law.sigma)
        case "Uniform":
            return Uniform(law.a, law.b)
        case "Logistic":
            return Logistic(0, 1)
        case "Binomial":
            return from_scipy(stats.binom(law.n, law.p))
        case "ShiftedScaledDistribution":
            base = _counterpart(getattr(law, "_dist", None), stats)
            return None if base is None else base * law.scale + law.loc
        case "CustomDistribution" if made := re.search(
            r"represents `scipy\.stats\.(\w+)`", law.__doc__ or ""
        ):
            family = getattr(stats, made[1])
            return from_scipy(family(*(getattr(law, name) for name in _shape_names(family))))
    return None


def _shape_names(family: Any) -> list[str]:
    return family.shapes.replace(",", " ").split() if family.shapes else []


def _enumerated(family: Any, shapes: list[Any]) -> Marginal:
    if hasattr(family, "xk"):
        return Discrete(family.xk, family.pk)
    # A parameter may be a vector for each law, as in poisson_binom, so only SciPy can tell the batch's shape.
    low, high = family.support(*shapes)
    low, high, _ = np.broadcast_arrays(low, high, family.pmf(np.nan_to_num(low), *shapes))
    if np.isnan(low).any():
        raise ValueError(f"from_scipy: {shapes} are not valid parameters of {family.name}.")
    size = np.max(high - low, initial=0) + 1.0
    if size * low.size > _MAX_ATOMS:
        raise ValueError(
            f"from_scipy: {family.name} has {size * low.size:.0f} atoms in all, but the support must be "
            f"finite, with at most {_MAX_ATOMS:,}. {_WAYS_OUT}"
        )
    values = np.add.outer(np.arange(size), low)
    return Discrete(np.moveaxis(values, 0, -1), np.moveaxis(family.pmf(values, *shapes), 0, -1))
