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


class Details(NamedTuple):
    """What files before format 3 lack."""

    people: int | None  # None without a panel
    weighted: bool
    simulation_error: float
    bounded: tuple[str, ...]  # of the held parameters, those that the search took to the end of their range
    starts: tuple[int, int] | None  # how many reached the best maximum, and how many there were
    class_shares: np.ndarray | None  # for each class, its share and that share's gradient in the memberships
    contrasts: np.ndarray  # each feature's sum over the choices, less that under equal chances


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
    details: Details | None
