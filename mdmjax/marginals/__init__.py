"""Marginal laws: array-valued pytrees with stop-loss functions and tail integrals."""

from .._numerics.arrays import as_float as as_float
from ._compositions.concat import concat
from ._families.beta import Beta, Pert
from ._families.discrete import Bernoulli, Discrete, Empirical
from ._families.discrete import as_marginal as as_marginal
from ._families.exponential import Exponential, Pareto
from ._families.gamma import Gamma
from ._families.gumbel import Gumbel
from ._families.interval import Triangular, Uniform
from ._families.normal import LogNormal, Normal
from ._families.scipy import from_scipy
from ._families.symmetric import Laplace, Logistic, Scarf
from ._families.weibull import Weibull
from ._laws.law import MASK as MASK
from ._marginal import Marginal

__all__ = [
    "Bernoulli",
    "Beta",
    "Discrete",
    "Empirical",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Marginal",
    "Normal",
    "Pareto",
    "Pert",
    "Scarf",
    "Triangular",
    "Uniform",
    "Weibull",
    "concat",
    "from_scipy",
]
