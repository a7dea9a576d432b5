"""`minimize`: check the problem, search, and attach the derivatives."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from .._jax.loops import varying_like, while_loop
from .._jax.modes import standard_modes
from .._numerics.arrays import MatrixLike
from .._numerics.results import Result
from .._optional import require
from ._constraints import checked_region, normalized, numbers
from ._region import Region
from ._search import Search, State
from ._sensitivity import ActiveSet, Problem, differentiable, optimal_face
from ._traced import Traced

_DOUBLE_TOL, _SINGLE_TOL = 1e-7, 1e-4


class Minimum(Result):
    """What `minimize` found. `decision` and `value` are differentiable.

    Attributes:
        decision: the best feasible decision that was tried, shaped like `start`.
        value: the objective there.
        lower: a lower bound on the minimum of a convex objective, whether or not the run converged. It is
            `-inf` if the feasible set is unbounded or the objective was seen not to be convex.
        converged: whether the stopping rule was met.
        steps: the steps taken. Each evaluates the objective once, unless the optimizer has a line search.
    """

    decision: Float[Array, "..."]
    value: Float[Array, ""]
    lower: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


@standard_modes
def minimize(
    objective: Callable[[Array], Array],
    start: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    budget: ArrayLike | None = None,
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    A_ub: MatrixLike | None = None,
    b_ub: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float | None = None,
    max_steps: int = 1000,
    progress: bool = False,
) -> Minimum:
    """Minimize `objective(x)` over a box, a budget and linear constraints.

    The method is projected gradient descent. If that stalls, as it does at the kinks that atoms give a bound
    at `eps = 0`, the level method continues from the gradients seen so far. That and `lower` need a convex
    objective, such as a `sense="max"` bound in a shift or a scale of its marginals. On one that is seen not
    to be convex, descent continues alone to a stationary point.

    Works under `jit` and `vmap` when `progress` is off. The value and the decision are differentiable in
    whatever `objective` closes over, and in every limit and constraint. A run that has not converged adds
    zero to every derivative.

    Args:
        objective: maps a decision to a scalar; JAX must be able to differentiate it. Where it is NaN, as
            a failed `bound` is, the search steps back.
        start: the first decision, an array of any shape. It is projected on the feasible set.
        lower: a scalar, or an array that broadcasts to `start`. By default there is no limit.
        upper: likewise.
        budget: the most that the entries may sum to.
        A_eq: a dense or sparse matrix, with a column for each entry of the flattened decision.
        b_eq: `A_eq @ x == b_eq`.
        A_ub: likewise.
        b_ub: `A_ub @ x <= b_ub`. Concrete constraints that contradict each other raise `ValueError`.
        optimizer: an optax optimizer, such as `optax.adam(0.1)` or `optax.lbfgs()`. The default takes
            Barzilai-Borwein steps, and has no learning rate to tune.
        tol: the largest gap that counts as converged, relative to `|gradient| @ |x|`, or at a smooth
            minimum to that plus `x @ Hessian @ x`. The default is 1e-7 in float64 and 1e-4 in float32.
        max_steps: the most steps.
        progress: show a progress bar; needs the `progress` extra.
    """
    traced = isinstance(numbers("start", start), jax.Array)
    x = jnp.asarray(start if traced else np.asarray(start))
    x = jnp.asarray(x, x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float)
    if x.size == 0:
        raise ValueError(f"start has shape {x.shape}, but a decision needs at least one entry.")
    region = checked_region(x, lower, upper, budget, (A_eq, b_eq), (A_ub, b_ub))
    too_few = not isinstance(max_steps, jax.core.Tracer) and max_steps < 1
    if too_few or (tol is not None and not tol > 0):
        raise ValueError(f"max_steps = {max_steps} and tol = {tol}, but both must be positive.")
    shape, x = x.shape, x.ravel()

    def flat_objective(x: Array) -> Array:
        value = jnp.asarray(objective(x.reshape(shape)))
        if value.shape:
            raise ValueError(
                f"objective returned shape {value.shape}, but must return a scalar; use jax.vmap."
            )
        return value

    closed = eqx.filter_closure_convert(flat_objective, x)
    # Under `shard_map` the decision varies over the devices if anything in the problem does.
    varying = varying_like(x, eqx.filter((closed, region, max_steps), eqx.is_array))
    if jax.typeof(varying) != jax.typeof(x):
        closed = eqx.filter_closure_convert(flat_objective, varying)
    eps = max(float(jnp.finfo(part.dtype).eps) for part in (x, closed.out_struct))  # type: ignore[attr-defined]
    tol = float(tol or (_DOUBLE_TOL if eps <= np.finfo(float).eps else _SINGLE_TOL))
    problem = Problem(closed, normalized(region))
    search = Search(Traced(closed, varying), problem.region, optimizer, tol, eps)
    search, varying = jax.lax.stop_gradient((search, varying))
    found, face = (_run_with_bar if progress else _run)(search, varying, max_steps)
    value, decision = found.value, found.decision
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(problem)):
        value, decision = differentiable(problem, face, value)
    decision = jnp.where(jnp.isnan(found.value), jnp.nan, decision.reshape(shape))
    return Minimum(decision, value, found.lower, found.converged, found.steps)


@jax.jit
@standard_modes
def _begin(search: Search, x: Array) -> tuple[Search, State]:
    search = dataclasses.replace(search, region=search.region.tightened())
    return search, search.first_state(x)


@jax.jit
@standard_modes
def _end(search: Search, state: State, given: Region) -> tuple[Minimum, ActiveSet]:
    sound = given.is_well_formed() & jnp.isfinite(state.value)
    proven = jnp.where(
        state.convex & search.region.is_bounded(), state.value - state.certificate.gap, -jnp.inf
    )
    value, proven = (jnp.where(sound, part, jnp.nan) for part in (state.value, proven))
    found = Minimum(state.best, value, proven, state.converged & sound, state.steps)
    return found, optimal_face(search, state, given, found.converged)


@jax.jit
@standard_modes
def _run(given: Search, x: Array, max_steps: int) -> tuple[Minimum, ActiveSet]:
    search, state = _begin(given, x)
    state = while_loop(
        lambda state: search.unfinished(state, max_steps), lambda now: search.step(now), state, x
    )
    return _end(search, state, given.region)


_step = jax.jit(standard_modes(Search.step))


def _run_with_bar(given: Search, x: Array, max_steps: int) -> tuple[Minimum, ActiveSet]:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((given, x, max_steps))):
        raise ValueError("progress=True cannot work under jit or vmap; pass progress=False there.")
    search, state = _begin(given, x)
    with require("tqdm", "progress").tqdm(desc="minimize", unit=" steps") as bar:
        while search.unfinished(state, max_steps):
            state = _step(search, state)
            bar.set_postfix(value=f"{state.value:.8g}", gap=f"{state.certificate.gap:.1e}", refresh=False)
            bar.update()
    return _end(search, state, given.region)
