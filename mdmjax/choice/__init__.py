"""Discrete choice with any marginal noise: a differentiable layer, and estimation from data."""

from mdmjax.choice._comparison import (
    CrossValidation,
    LikelihoodRatio,
    compare,
    cross_validate,
    likelihood_ratio,
)
from mdmjax.choice._data.data import Data
from mdmjax.choice._estimation.identification import FitError
from mdmjax.choice._fit import fit
from mdmjax.choice._layer import invert, log_probabilities, probabilities
from mdmjax.choice._model import Model, load
from mdmjax.choice._questions.demand import Demand
from mdmjax.choice._questions.estimates import Estimate
from mdmjax.choice._questions.willingness import WillingnessToPay

__all__ = [
    "CrossValidation",
    "Data",
    "Demand",
    "Estimate",
    "FitError",
    "LikelihoodRatio",
    "Model",
    "WillingnessToPay",
    "compare",
    "cross_validate",
    "fit",
    "invert",
    "likelihood_ratio",
    "load",
    "log_probabilities",
    "probabilities",
]
