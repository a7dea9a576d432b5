"""From a caller's arguments to a flat batch of maximizations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool

from .._jax.batches import gated
from .._jax.loops import varying_like, with_axis_moved
from .._numerics.arguments import FINITE, NON_NEGATIVE, checked, whole_number
from .._numerics.arrays import Numbers
from .._numerics.reductions import any_entry
from .._solvers.interface import Flags, Problem, Witness
from .._solvers.tolerances import DEFAULTS
from ..marginals import Marginal, as_float, as_marginal
from ..marginals._contract import astype, map_parameters, reshaped, unmasked, view
from ..polytopes import Polytope

DEFAULT_MAX_STEPS = 200
DEFAULT_TOLERANCES = {name: defaults.gap for name, defaults in DEFAULTS.items()}
Shape = tuple[int, ...]


def check_polytope(X: object) -> None:
    if not isinstance(X, Polytope):
        raise ValueError(f"X must be a polytope, such as mdmjax.Simplex(3), but it is {type(X).__name__}.")


def batch_shape(name: str, shape: Shape, X: Polytope, trailing: Shape = ()) -> Shape:
    """The axes of `shape` that come before `X.shape + trailing`."""
    expected = X.shape + trailing
    if shape[-len(expected) :] != expected:
        raise ValueError(f"{name} has shape {shape}, but {X!r} needs a shape that ends in {expected}.")
    return shape[: -len(expected)]


def joint_batch(**batches: Shape) -> Shape:
    """The shape that the named arguments' batch axes broadcast to."""
    try:
        return jnp.broadcast_shapes(*batches.values())
    except ValueError:
        listed = " and ".join(f"{name} has the batch shape {shape}" for name, shape in batches.items())
        raise ValueError(f"{listed}, which do not broadcast together.") from None


def finite_numbers(name: str, values: Numbers) -> Array:
    return as_float(checked(name, values, FINITE))


def costs(c: Marginal | Numbers, X: Polytope) -> Marginal:
    check_polytope(X)
    c = as_marginal(c)
    batch_shape("c", c.shape, X)
    return c


def sign_of(sense: str) -> int:
    if sense not in ("max", "min"):
        raise ValueError(f'sense = {sense!r}, but it must be "max" or "min".')
    return 1 if sense == "max" else -1


def _non_negative(name: str, value: ArrayLike) -> Array | float:
    """A scalar, as a float if it is concrete."""
    if value is None or np.shape(value):
        hint = (
            f"= {value}, but it must be a number"
            if value is None
            else "must be a scalar; use jax.vmap for several"
        )
        raise ValueError(f"{name} {hint}.")
    value = checked(name, value, NON_NEGATIVE)
    return value if isinstance(value, jax.core.Tracer) else float(value)  # type: ignore[arg-type, return-value]


def smoothing(eps: ArrayLike) -> Array | float | None:
    """None for a concrete 0, which selects the exact methods and compiles no others."""
    eps = _non_negative("eps", eps)
    return None if isinstance(eps, float) and eps == 0 else eps


def limits(tol: ArrayLike | None, max_steps: ArrayLike | None) -> tuple[ArrayLike | None, ArrayLike | None]:
    if max_steps is not None and not isinstance(max_steps, jax.core.Tracer):
        max_steps = min(whole_number("max_steps", max_steps, 0), np.iinfo(np.int32).max)
    return None if tol is None else _non_negative("tol", tol), max_steps


def working_type(dtype: DTypeLike) -> np.dtype:
    """Half precision is solved in float32."""
    return np.dtype(np.float64 if dtype == np.float64 else np.float32)


def flattened(c: Marginal, X: Polytope, axes: int | None = None) -> Marginal:
    """`c` with the shape (batch, n, laws). Axes after its first `axes` hold one law for each step."""
    axes = c.ndim if axes is None else axes
    sizes = math.prod(c.shape[: axes - len(X.shape)]), math.prod(X.shape), math.prod(c.shape[axes:])
    return reshaped(astype(c, working_type(c.dtype)), sizes)


def batch_last(flat: Marginal) -> Marginal:
    return map_parameters(flat, lambda leaf, _: with_axis_moved(leaf, 0, 2))


def detached(law: Marginal, sound: Flags) -> Marginal:
    """The same laws. Where a problem is not `sound` no derivative passes, not even a NaN."""

    def gate(leaf: Array, trailing: int) -> Array:
        return gated(varying_like(leaf, sound), sound.reshape((-1,) + (1,) * trailing))

    return map_parameters(law, gate)


def screened(law: Marginal) -> tuple[Marginal, Bool[Array, "n batch"], Flags]:
    """Laws of shape (n, laws, batch) without their masks, those masks, and which problems are valid."""
    fixed = jax.lax.stop_gradient(law)
    valid = ~any_entry(~(view(fixed).valid() & (fixed.mean() < jnp.inf)))
    return unmasked(detached(law, valid)), view(fixed).masked().any(axis=1), valid


def posed(
    X: Polytope,
    law: Marginal,
    masked: Bool[Array, "n batch"],
    valid: Flags,
    eps: ArrayLike | None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm: Witness | None = None,
) -> tuple[Problem, Flags]:
    """The problems for the solvers, and which are valid given `eps` too. Invalid ones take no steps."""
    if eps is not None:
        eps = jnp.asarray(eps, law.dtype)
        valid &= (eps >= 0) & (eps < jnp.inf)
        law, eps = detached(law, valid), jnp.where(valid, eps, 0)
    tol = jax.lax.stop_gradient(
        jnp.asarray(DEFAULT_TOLERANCES[law.dtype.name] if tol is None else tol, law.dtype)
    )
    most = jnp.where(valid, jnp.asarray(DEFAULT_MAX_STEPS if max_steps is None else max_steps, jnp.int32), 0)
    warm = jax.lax.stop_gradient(warm or Witness())
    return Problem(X, law, masked, eps, jnp.broadcast_to(tol, valid.shape), most, warm), valid
