"""Choice probabilities in log space."""

import numpy as np
from jaxtyping import Array

from mdmjax._solvers.threshold.shares import log_shares
from mdmjax.marginals import Marginal
from mdmjax.marginals._contract import astype, view


def has_edges(noise: Marginal) -> bool:
    """Whether this concrete noise has an atom or a floor."""
    return view(noise).has_atoms or bool(np.isfinite(view(noise).quantile(0.0, 1.0)).any())


def log_choice_probabilities(
    utilities: Array, noise: Marginal, available: Array, edges: bool = True
) -> Array:
    return log_shares(utilities, astype(noise, utilities.dtype), available, edges=edges)
