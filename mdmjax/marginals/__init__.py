"""Marginal laws: array-valued pytrees with stop-loss functions and tail integrals."""

from ._arrays import as_float
from ._base import Marginal
from ._concat import concat
from ._discrete import Bernoulli, Discrete, Empirical, as_marginal
from ._domains import MASK
from ._exponential import Exponential, Pareto
from ._gumbel import Gumbel
from ._interval import Triangular, Uniform
from ._normal import LogNormal, Normal
from ._symmetric import Laplace, Logistic, Scarf

__all__ = [
    "MASK",
    "Bernoulli",
    "Discrete",
    "Empirical",
    "Exponential",
    "Gumbel",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Marginal",
    "Normal",
    "Pareto",
    "Scarf",
    "Triangular",
    "Uniform",
    "as_float",
    "as_marginal",
    "concat",
]
