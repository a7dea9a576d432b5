"""All that a fit leaves behind, and that a file holds."""

from typing import NamedTuple

import numpy as np

from mdmjax.choice._data.design import Term
from mdmjax.choice._data.frames import Layout
from mdmjax.choice._data.terms import Levels
from mdmjax.choice._models.interface import Setting

ERROR_KINDS = ("classical", "robust", "clustered")


class Recipe(NamedTuple):
    """How a frame became the model's features."""

    terms: tuple[Term, ...]
    levels: Levels  # of the categorical columns, so that an unknown one is not taken for the base
    layout: Layout | None  # None if a series stood for a column


class Fitted(NamedTuple):
    setting: Setting
    recipe: Recipe | None  # None for a model of arrays
    values: np.ndarray  # of all the parameters
    fixed: tuple[str, ...]
    log_likelihood: float
    null_log_likelihood: float
    observations: float
    steps: int
    covariances: dict[str, np.ndarray]
