"""Marginal laws: array-valued pytrees with stop-loss functions and tail integrals."""

from ._arrays import as_float
from ._base import Marginal
from ._beta import Beta, Pert
from ._concat import concat
from ._discrete import Bernoulli, Discrete, Empirical, as_marginal
from ._domains import MASK
from ._exponential import Exponential, Pareto
from ._gamma import Gamma
from ._gumbel import Gumbel
from ._interval import Triangular, Uniform
from ._normal import LogNormal, Normal
from ._scipy import from_scipy
from ._symmetric import Laplace, Logistic, Scarf
from ._weibull import Weibull

__all__ = [
    "MASK",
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
    "as_float",
    "as_marginal",
    "concat",
    "from_scipy",
]
