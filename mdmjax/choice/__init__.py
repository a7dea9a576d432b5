"""Discrete choice with any marginal noise: a differentiable layer, and estimation from data."""

from mdmjax.choice._data import Data
from mdmjax.choice._fit import fit
from mdmjax.choice._identification import FitError
from mdmjax.choice._layer import invert, log_probabilities, probabilities
from mdmjax.choice._model import Model, load

__all__ = ["Data", "FitError", "Model", "fit", "invert", "load", "log_probabilities", "probabilities"]
