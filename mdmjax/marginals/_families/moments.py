"""What the `from_moments` constructors of the positive families share."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.arguments import NON_NEGATIVE, checked, require
from ..._numerics.arrays import Numbers, as_numbers, broadcast, concrete, joint_shape
from .._compiled import compiled
from .._laws.law import Pair
from .._marginal import Marginal


def checked_moments(family: str, mean: Numbers, std: Numbers) -> Pair:
    """The mean and the coefficient of variation, which is NaN where traced moments are impossible."""
    owner = f"{family}.from_moments"
    mean, std = (
        checked("mean", mean, NON_NEGATIVE, owner=owner),
        checked("std", std, NON_NEGATIVE, owner=owner),
    )
    joint_shape(owner, {"mean": jnp.shape(mean), "std": jnp.shape(std)})
    m, s = concrete(mean), concrete(std)
    if m is not None and s is not None:
        require((m > 0) | (s == 0), "a positive law with mean 0 has no spread", owner=owner, mean=m, std=s)
    return _variation(mean, std)


@compiled
def _variation(mean: Numbers, std: Numbers) -> Pair:
    mean, std = broadcast(mean, std)
    possible = (std >= 0) & ((mean > 0) | ((mean == 0) & (std == 0)))
    return mean, jnp.where(possible, std / jnp.where(mean == 0, 1.0, mean), jnp.nan)


def match_moments(
    family: Callable[[Array, Array], Marginal],
    unit_mean: Callable[[Array], Pair],
    mean: Numbers,
    std: Numbers,
) -> Marginal:
    """`family(shape, scale)`, where `unit_mean(std / mean)` gives the parameters for a mean of 1.

    No shape gives a point mass away from 0, so where `std` may be 0 the law is wrapped in a shift.
    """
    shape, scale, shift = _parameters(unit_mean, *checked_moments(family.__name__, mean, std))
    return family(shape, scale) + shift if may_be_zero(std) else family(shape, scale)


def may_be_zero(std: Numbers) -> bool:
    value = concrete(as_numbers(std))
    return value is None or bool(np.any(value == 0))


@partial(compiled, static_argnums=0)
def _parameters(unit_mean: Callable[[Array], Pair], mean: Array, variation: Array) -> tuple[Array, ...]:
    point = variation == 0
    shape, scale = unit_mean(jnp.where(point, 0.5, variation))
    return shape, jnp.where(point, 0.0, mean * scale), jnp.where(point, mean, 0.0)
