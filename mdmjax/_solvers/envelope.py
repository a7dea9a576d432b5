"""The envelope theorem: the derivative of the bound, at fixed optimal masses and thresholds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.implicit import directional, implicit
from ..marginals import Marginal
from ..marginals._contract import view


def last_taken(law: Marginal, mass: Array) -> Array:
    """The quantile just inside a mass. At the edge of a far atom, rounding must not pick that atom."""
    rounding = jnp.finfo(mass.dtype).eps
    inside = jnp.maximum(jnp.maximum(mass - 4 * rounding, mass / 2), rounding**2)
    return view(law).quantile(1 - inside, inside)


def tail(law: Marginal, mass: Array) -> Array:
    """`law.tail(mass)`, which is safe beside far atoms."""
    if not view(law).has_atoms:
        return view(law).tail(mass)
    last = last_taken(law, mass)
    return jnp.where(mass >= 1, law.mean(), jnp.where(mass > 0, law.stop_loss(last) + mass * last, 0))


def _payoff_tangent(law: Marginal, law_tangent: Marginal, mass: Array, thresholds: Array) -> Array:
    """The envelope theorem for one term `tail(mass)` of the primal, at the optimal mass and threshold."""
    change = directional(lambda law: tail(law, mass), law, law_tangent)
    if not view(law).has_atoms:
        return change
    # Between two atoms `tail` has a kink, and probability that moves is priced at the threshold.
    kink = jnp.where((mass > 0) & (mass < 1), last_taken(law, mass) - thresholds, 0)
    # Where the law has density there is no kink, and the difference is only the solver's error.
    kink = jnp.where(jnp.isfinite(kink) & (jax.lax.stop_gradient(law.pdf(thresholds)) == 0), kink, 0)
    return change + kink * directional(lambda law: law.sf(thresholds), law, law_tangent)


class Payoff(NamedTuple):
    """`sum(weights * law.tail(masses)) + eps * entropy` at the optimum. The batch is the last axis."""

    law: Marginal
    eps: Array | None
    weights: Array
    masses: Array
    thresholds: Array
    entropy: Array | None
    reward: Array | None = None  # a further term `reward @ variables`
    variables: Array | None = None


def _tangent(value: Array, payoff: Payoff, tangents: Payoff) -> Array:
    terms = _payoff_tangent(payoff.law, tangents.law, payoff.masses, payoff.thresholds)
    change = jnp.sum(payoff.weights * terms, axis=tuple(range(terms.ndim - value.ndim)))
    if tangents.reward is not None and payoff.variables is not None:
        change += jnp.sum(tangents.reward[:, None] * payoff.variables, axis=0)
    return (
        change if tangents.eps is None or payoff.entropy is None else change + tangents.eps * payoff.entropy
    )


def with_envelope(value: Array, payoff: Payoff) -> Array:
    """Give `value` the derivative of `payoff` in its law, eps and reward."""
    return implicit(_tangent, value, payoff)
