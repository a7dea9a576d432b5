"""The bound and its persistence (Theorem 1)."""

import functools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics.arguments import whole_number
from .._numerics.loops import in_chunks
from .._numerics.promotion import standard_promotion
from .._numerics.sharding import keeps_batch_sharding
from .._solvers.problem import Optimum
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes import Polytope
from . import inputs as _inputs
from .solution import Solution, Status


def level_probabilities(masses: Array) -> Array:
    """From `P(x_i >= level)` to `P(x_i = level)`."""
    differences = jnp.concatenate(
        [1 - masses[..., :1], masses[..., :-1] - masses[..., 1:], masses[..., -1:]], -1
    )
    return differences - jax.lax.stop_gradient(jnp.minimum(differences, 0))


def fault_of(optimum: Optimum, levels: Array, masked: Array, valid: Array, unbounded: Any = False) -> Array:
    """The status of each problem that has no finite optimum, and 0 for the others.

    It leaves out convergence, so a caller who reads only the persistence never pays for a certificate.
    """
    needed = ~jnp.any(levels == 0, axis=-1)
    empty = optimum.empty | jnp.any(masked & needed, axis=-1)
    fault = jnp.where(empty, Status.ALL_MASKED.value, jnp.where(unbounded, Status.UNBOUNDED.value, 0))
    return jnp.where(valid, fault, Status.INVALID.value).astype(jnp.int32)


def status_of(optimum: Optimum, fault: Array) -> Array:
    return jnp.where((fault == 0) & ~optimum.converged, Status.NOT_CONVERGED.value, fault)


def voided(values: Array, sound: Array) -> Array:
    """NaN, in value and in gradient, for the problems on the first axis that are not `sound`."""
    factor = jnp.where(sound, 1, jnp.nan).astype(values.dtype)
    return values * factor.reshape(sound.shape + (1,) * (values.ndim - sound.ndim))


def reported(value: Array, status: Array, *, sound: Array) -> Array:
    """A maximum over nothing is -inf, and an unbounded one +inf."""
    value = jnp.where(status == Status.ALL_MASKED.value, -jnp.inf, voided(value, sound))
    return jnp.where(status == Status.UNBOUNDED.value, jnp.inf, value)


def solve_flat(
    c: Marginal, X: Polytope, eps: Any, tol: Any = None, max_steps: Any = None, warm: Any = None
) -> tuple[Optimum, Array]:
    """The optimum, its lowest levels' share included, and the fault, of a flat batch of maximizations."""
    law, masked, valid = _inputs.screened(c)
    problem, valid = _inputs.posed(law[..., None], masked, valid, eps, tol, max_steps, warm)
    optimum, levels = X._solve(problem), X._level_table()
    base = jnp.sum(jnp.where(masked, 0, levels[:, 0].astype(law.dtype) * law.mean()), axis=-1)
    offset = jax.lax.stop_gradient(base)
    lower, upper = optimum.lower + offset, optimum.upper + offset
    # Bounds that meet may cross by rounding. A larger crossing would be a fault, and is left to show.
    crossed = (lower > upper) & (lower - upper <= 64 * jnp.finfo(law.dtype).eps * jnp.abs(upper))
    optimum = optimum._replace(
        value=optimum.value + base, lower=jnp.where(crossed, upper, lower), upper=upper
    )
    return optimum, fault_of(optimum, levels, masked, valid, X._unbounded(jax.lax.stop_gradient(law), masked))


def _outline(X: Polytope) -> tuple[Any, ...]:
    """Polytopes that agree in this have the same variables, so one's solution can start the other's."""
    return repr(X), *(jnp.shape(leaf) for leaf in jax.tree.leaves(X))


def _solution(c: Marginal, warm: Any, X: Polytope, eps: Any, tol: Any, max_steps: Any, sign: int) -> Solution:
    optimum, fault = solve_flat(c if sign > 0 else -c, X, eps, tol, max_steps, warm)
    levels, status, sound = X._level_table(), status_of(optimum, fault), fault == 0
    steps = jnp.diff(levels).astype(c.dtype)
    masses = voided(optimum.masses, sound)
    rises = jnp.where(steps > 0, steps * optimum.thresholds, 0)
    psi = voided(jnp.pad(jnp.cumsum(rises, axis=-1), ((0, 0), (0, 0), (1, 0))), sound)
    ends = (optimum.lower, optimum.upper)[::sign]
    value, lower, upper = (sign * reported(part, fault, sound=sound) for part in (optimum.value, *ends))
    x = levels[:, 0].astype(c.dtype) + jnp.sum(steps * masses, axis=-1)
    persistence, converged = level_probabilities(masses), status == Status.CONVERGED.value
    fields = (value, lower, upper, x, persistence, sign * psi, converged, status, optimum.steps)
    return Solution(*fields, optimum.state, _outline(X))


def _value(c: Marginal, warm: Any, X: Polytope, eps: Any, tol: Any, max_steps: Any, sign: int) -> Array:
    optimum, fault = solve_flat(c if sign > 0 else -c, X, eps, tol, max_steps, warm)
    return sign * reported(optimum.value, fault, sound=(fault == 0) & optimum.converged)


@functools.partial(jax.jit, static_argnames=("method", "sign", "chunk_size"))
@keeps_batch_sharding
def _run(
    c: Marginal,
    X: Polytope,
    eps: Any,
    limits: Any,
    warm: Any,
    *,
    method: Any,
    sign: int,
    chunk_size: int | None,
) -> Any:
    batch = _inputs.batch_shape("c", c.shape, X)
    flat, count = _inputs.flattened(c, X), math.prod(batch)
    warm = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(batch) :]).astype(flat.dtype), warm)
    function = functools.partial(method, X=X, eps=eps, tol=limits[0], max_steps=limits[1], sign=sign)
    if count == 0:
        one = jax.tree.map(lambda leaf: jnp.ones((1, *leaf.shape[1:]), leaf.dtype), (flat, warm))
        result = jax.tree.map(
            lambda leaf: jnp.zeros((0, *leaf.shape[1:]), leaf.dtype), jax.eval_shape(function, *one)
        )
    elif chunk_size is not None and chunk_size < count:
        result = in_chunks(function, (flat, warm), count, chunk_size)
    else:
        result = function(flat, warm)

    def restored(leaf: Array, shape: tuple[int, ...]) -> Array:
        return leaf.reshape(batch + shape).astype(c.dtype if leaf.dtype == flat.dtype else leaf.dtype)

    if isinstance(result, Solution):
        shapes = {
            "x": X.shape,
            "persistence": (*X.shape, result.psi.shape[-1]),
            "psi": (*X.shape, result.psi.shape[-1]),
        }
        return jax.tree.map_with_path(
            lambda path, leaf: restored(leaf, shapes.get(path[0].name, leaf.shape[1:])), result
        )
    return restored(result, ())


def _call(
    method: Any,
    c: Any,
    X: Polytope,
    eps: Any,
    sense: str,
    limits: Any,
    warm_start: Solution | None,
    chunk_size: Any,
) -> Any:
    c = _inputs.costs(c, X)
    if warm_start is not None and not (
        isinstance(warm_start, Solution)
        and (warm_start.x.shape, warm_start._outline) == (c.shape, _outline(X))
    ):
        raise ValueError(
            f"warm_start must be the Solution of a problem on the same X, with costs of shape {c.shape}."
        )
    return _run(
        c,
        X,
        _inputs.smoothing(eps),
        _inputs.limits(*limits),
        None if warm_start is None else warm_start._state,
        method=method,
        sign=_inputs.sign_of(sense),
        chunk_size=None if chunk_size is None else whole_number("chunk_size", chunk_size, 1),
    )


@standard_promotion
def solve(
    c: Marginal | ArrayLike,
    X: Polytope,
    *,
    eps: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    chunk_size: int | None = None,
) -> Solution:
    """The largest `E max_{x in X} c.x` over all joint laws with the marginals `c`, with its persistence.

    Args:
        c: Marginals, or an array of constants, whose shape ends in `X.shape`. Leading axes are a batch.
        X: The polytope.
        eps: The weight of the smoothing entropy; 0 is exact.
        sense: "min" gives the least `E min c.x` instead.
        tol: The largest gap that counts as converged, relative to the problem's scale. The default is
            1e-8 in float64 and 1e-4 in float32.
        max_steps: The most iterations for one problem; 200 by default.
        warm_start: The solution of a similar batch on the same X, to start from.
        chunk_size: Solve this many problems at a time, to limit memory.
    """
    return _call(_solution, c, X, eps, sense, (tol, max_steps), warm_start, chunk_size)


@standard_promotion
def bound(
    c: Marginal | ArrayLike,
    X: Polytope,
    *,
    eps: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    chunk_size: int | None = None,
) -> Float[Array, "*batch"]:
    """`solve(...).value` at the least cost, or NaN where the solve does not converge."""
    return _call(_value, c, X, eps, sense, (tol, max_steps), warm_start, chunk_size)


@standard_promotion
def fenchel_young_loss(
    c: Marginal | ArrayLike, X: Polytope, x_observed: ArrayLike, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """The bound minus the mean payoff of the observed decision: a convex loss for learning the costs.

    Its gradient in a shift of `c` is `solve(c, X).x - x_observed`.
    """
    c, observed = _inputs.costs(c, X), _inputs.finite_numbers("x_observed", x_observed)
    _inputs.joint_batch(
        c=_inputs.batch_shape("c", c.shape, X),
        x_observed=_inputs.batch_shape("x_observed", observed.shape, X),
    )
    # A masked option that was not chosen pays nothing, rather than 0 times infinity.
    payoffs = jnp.where(view(c).masked() & (observed == 0), 0, c.mean()) * observed.astype(c.dtype)
    return bound(c, X, eps=eps) - payoffs.sum(axis=tuple(range(-len(X.shape), 0)))
