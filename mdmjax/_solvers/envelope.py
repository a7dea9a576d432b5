"""The envelope theorem: the derivative of the bound, at fixed optimal masses and thresholds."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.implicit import directional, implicit
from ..marginals import Marginal
from ..marginals._contract import view


def payoff_tangent(law: Marginal, law_tangent: Any, mass: Array, thresholds: Array) -> Array:
    """The envelope theorem for one term `tail(mass)` of the primal, at the optimal mass and threshold."""
    change = directional(lambda law: law.tail(mass), law, law_tangent)
    if not view(law).has_atoms:
        return change
    # Between two atoms `tail` has a kink, and probability that moves is priced at the threshold.
    kink = view(law).quantile(1 - mass, mass) - thresholds
    # Where the law has density there is no kink, and the difference is only the solver's error.
    kink = jnp.where(jnp.isfinite(kink) & (jax.lax.stop_gradient(law.pdf(thresholds)) == 0), kink, 0)
    return change + kink * directional(lambda law: law.sf(thresholds), law, law_tangent)


def with_envelope(
    value: Array,
    law: Marginal,
    weights: Array,
    mass: Array,
    thresholds: Array,
    eps: Any = 0.0,
    entropy: Any = 0.0,
) -> Array:
    """Give `value` the derivative of `sum(weights * law.tail(mass)) + eps * entropy` at a fixed optimum.

    The sum runs over the leading axes that `value` lacks.
    """

    def tangent(value: Array, parameters: Any, tangents: Any) -> Array:
        law, _, weights, mass, thresholds, entropy = parameters
        terms = weights * payoff_tangent(law, tangents[0], mass, thresholds)
        change = jnp.sum(terms, axis=tuple(range(terms.ndim - value.ndim)))
        return change if tangents[1] is None else change + tangents[1] * entropy

    return implicit(tangent, value, (law, eps, weights, mass, thresholds, entropy))
