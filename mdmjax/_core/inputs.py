"""From a caller's arguments to a flat batch of problems."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.arguments import reals, whole_number
from .._solvers.problem import Problem
from ..marginals import Marginal, as_float, as_marginal
from ..marginals._contract import astype, reshaped, unmasked, view
from ..polytopes import Polytope

DEFAULT_MAX_STEPS = 200


def check_polytope(X: Any) -> None:
    if not isinstance(X, Polytope):
        raise ValueError(f"X must be a polytope, such as mdmjax.Simplex(3), but it is {type(X).__name__}.")


def batch_shape(
    name: str, shape: tuple[int, ...], X: Polytope, trailing: tuple[int, ...] = ()
) -> tuple[int, ...]:
    """The axes of `shape` that come before `X.shape + trailing`."""
    expected = X.shape + trailing
    if shape[-len(expected) :] != expected:
        raise ValueError(f"{name} has shape {shape}, but {X!r} needs a shape that ends in {expected}.")
    return shape[: -len(expected)]


def joint_batch(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that the named arguments' batch axes broadcast to."""
    try:
        return jnp.broadcast_shapes(*batches.values())
    except ValueError:
        listed = " and ".join(f"{name} has the batch shape {shape}" for name, shape in batches.items())
        raise ValueError(f"{listed}, which do not broadcast together.") from None


def finite_numbers(name: str, values: Any) -> Array:
    """A float array, checked if it is concrete."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        reals(name, values, None)
    return as_float(values)


def costs(c: Any, X: Polytope) -> Marginal:
    check_polytope(X)
    c = as_marginal(c)
    batch_shape("c", c.shape, X)
    return c


def sign_of(sense: str) -> int:
    if sense not in ("max", "min"):
        raise ValueError(f'sense = {sense!r}, but it must be "max" or "min".')
    return 1 if sense == "max" else -1


def non_negative(name: str, value: Any) -> Any:
    """A scalar, as a float if it is concrete."""
    if np.shape(value):
        raise ValueError(
            f"{name} must be a scalar, but its shape is {np.shape(value)}; use jax.vmap for several."
        )
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} = {value!r}, but it must be a number.") from None
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} = {number}, but it must be finite and not negative.")
    return number


def smoothing(eps: Any) -> Any:
    """None for a concrete 0, which selects the exact methods and compiles no others."""
    eps = non_negative("eps", eps)
    return None if isinstance(eps, float) and eps == 0 else eps


def limits(tol: Any, max_steps: Any) -> tuple[Any, Any]:
    if max_steps is not None and not isinstance(max_steps, jax.core.Tracer):
        max_steps = min(whole_number("max_steps", max_steps, 0), np.iinfo(np.int32).max)
    return None if tol is None else non_negative("tol", tol), max_steps


def working_type(dtype: Any) -> Any:
    """Half precision is solved in float32."""
    return jnp.promote_types(dtype, jnp.float32)


def flattened(c: Marginal, X: Polytope) -> Marginal:
    """`c` with one batch axis and one coordinate axis."""
    batch = c.shape[: c.ndim - len(X.shape)]
    return reshaped(astype(c, working_type(c.dtype)), (math.prod(batch), math.prod(X.shape)))


def screened(c: Marginal) -> tuple[Marginal, Array, Array]:
    """A flat `c` with its masks taken out, those masks, and which problems are valid."""
    fixed = jax.lax.stop_gradient(c)
    return unmasked(c), view(fixed).masked(), jnp.all(view(fixed).valid() & (fixed.mean() < jnp.inf), axis=-1)


def posed(
    law: Marginal,
    masked: Array,
    valid: Array,
    eps: Any,
    tol: Any = None,
    max_steps: Any = None,
    warm: Any = None,
) -> tuple[Problem, Array]:
    """The problems for the solvers, and which are valid given `eps` too. Invalid ones take no steps."""
    dtype = law.dtype
    if eps is not None:
        eps = jnp.asarray(eps, dtype)
        valid &= (eps >= 0) & (eps < jnp.inf)
    if tol is None:
        tol = 1e-8 if dtype == jnp.float64 else 1e-4
    steps = jnp.where(valid, jnp.asarray(DEFAULT_MAX_STEPS if max_steps is None else max_steps, jnp.int32), 0)
    return Problem(law, masked, eps, jax.lax.stop_gradient(jnp.asarray(tol, dtype)), steps, warm), valid
