"""Minimize a bound over a first-stage decision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from mdmjax._descent.cuts import Cuts
from mdmjax._descent.region import Region
from mdmjax._descent.spectral import spectral_descent
from mdmjax._optional import require

__all__ = ["Minimum", "minimize"]

# Descent hands over to cutting planes when the gap has not halved for this many steps.
_PATIENCE = 12


class Minimum(eqx.Module):
    """What `minimize` found.

    Attributes:
        decision: the best feasible decision that was tried, shaped like `start`.
        value: the objective there.
        lower: a lower bound on the minimum of a convex objective, whether or not the run converged. It is
            `-inf` if the feasible set is unbounded or the objective was seen not to be convex.
        converged: whether the stopping rule was met.
        steps: the number of evaluations of the objective and its gradient.
    """

    decision: Float[Array, "..."]
    value: Float[Array, ""]
    lower: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def minimize(
    objective: Callable[[Array], Array],
    start: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    budget: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float | None = None,
    max_steps: int = 1000,
    progress: bool = False,
) -> Minimum:
    """Minimize `objective(x)` over `lower <= x <= upper` and `sum(x) <= budget`.

    Projected optax steps come first. When they stall, as they do at the kinks that atoms give a bound at
    `eps = 0`, the gradients seen so far serve as cutting planes, and the level method finishes the job.
    That and the certificate need a convex objective, such as a `sense="max"` bound in a shift or a scale
    of its marginals. On one that is seen not to be convex, descent goes on alone to a stationary point.

    Works under `jit` and `vmap` when `progress` is off. The result is not differentiable.

    Args:
        objective: maps a decision to a scalar; JAX must be able to differentiate it. Where it is NaN, as
            a failed `bound` is, the search steps back.
        start: the first decision, an array of any shape. It is projected on the feasible set.
        lower: a scalar, or an array that broadcasts to `start`. By default there is no limit.
        upper: likewise.
        budget: the most that the entries may sum to.
        optimizer: any optax optimizer that needs only gradients and values. The default takes
            Barzilai-Borwein steps, and has no learning rate to tune.
        tol: stop once the value is provably within this fraction of the minimum (for a minimum near zero,
            within this fraction of 2% of the fall so far). Where a limit is infinite, the proof
            covers as wide a neighbourhood as the decision is large or has moved. The default is 1e-7 in
            float64 and 1e-4 in float32.
        max_steps: the most evaluations of the objective.
        progress: show a progress bar; needs the `progress` extra.
    """
    start = jnp.asarray(start if isinstance(start, jax.Array) else np.asarray(start))
    start = start.astype(start.dtype if jnp.issubdtype(start.dtype, jnp.floating) else float)
    region = _checked_region(start, lower, upper, budget)
    too_few = not isinstance(max_steps, jax.core.Tracer) and max_steps < 1
    if too_few or (tol is not None and not tol > 0):
        raise ValueError(f"max_steps = {max_steps} and tol = {tol}, but both must be positive.")

    def flat_objective(x: Array) -> Array:
        value = jnp.asarray(objective(x.reshape(start.shape)))
        if value.shape:
            raise ValueError(
                f"objective returned shape {value.shape}, but must return a scalar; use jax.vmap."
            )
        return value

    search = _Search(flat_objective, region, start.ravel(), optimizer, tol)

    def unfinished(state: _State) -> Array:
        stuck = (state.steps > 0) & jnp.isinf(state.value)
        return ~state.converged & ~stuck & (state.steps < max_steps)

    state = search.first_state()
    if progress:
        state = _run_with_bar(unfinished, search.step, state)
    else:
        state = jax.lax.while_loop(unfinished, search.step, state)

    failed = region.is_empty() | jnp.isinf(state.value)
    proven = jnp.where(state.convex & region.is_bounded(), state.value - state.gap, -jnp.inf)
    decision, value, proven = (jnp.where(failed, jnp.nan, x) for x in (state.best, state.value, proven))
    return Minimum(decision.reshape(start.shape), value, proven, state.converged & ~failed, state.steps)


def _checked_region(start: Array, lower: Any, upper: Any, budget: Any) -> Region:
    def limit(name: str, given: Any, default: float, shape: tuple[int, ...]) -> Array:
        given = default if given is None else given
        array = jnp.asarray(given if isinstance(given, jax.Array) else np.asarray(given), start.dtype)
        try:
            return jnp.broadcast_to(array, shape)
        except ValueError:
            raise ValueError(f"{name} has shape {array.shape}, but must broadcast to {shape}.") from None

    if start.size == 0:
        raise ValueError(f"start has shape {start.shape}, but a decision needs at least one entry.")
    region = Region(
        limit("lower", lower, -np.inf, start.shape).ravel(),
        limit("upper", upper, np.inf, start.shape).ravel(),
        limit("budget", budget, np.inf, ()),
    )
    empty, finite = region.is_empty(), jnp.isfinite(start).all()
    if not isinstance(empty, jax.core.Tracer) and empty:
        raise ValueError(
            f"No decision meets lower = {lower}, upper = {upper} and budget = {budget}; "
            "they need lower <= upper and sum(lower) <= budget."
        )
    if not isinstance(finite, jax.core.Tracer) and not finite:
        raise ValueError(f"start = {start}, but every entry must be finite.")
    return region.tightened()


class _State(NamedTuple):
    trial: Array
    best: Array
    value: Array
    gap: Array
    first_value: Array
    cuts: Cuts
    descent: optax.OptState
    milestone: Array  # the gap when it last halved
    stalled: Array  # steps since then
    convex: Array  # no cut has yet been seen above the objective
    converged: Array
    steps: Array


class _Search:
    """One run's fixed data, and its step: evaluate the trial, update the gap, choose the next trial."""

    def __init__(
        self,
        objective: Callable[[Array], Array],
        region: Region,
        start: Array,
        optimizer: optax.GradientTransformation | None,
        tol: float | None,
    ) -> None:
        self.evaluate = jax.value_and_grad(objective)
        self.region = region
        self.start = region.project(start)
        self.tol = tol
        near = self.neighbourhood(self.start)
        default = spectral_descent((near.upper - near.lower).max() / 10)
        self.optimizer = optax.with_extra_args_support(optimizer or default)

    def neighbourhood(self, x: Array) -> Region:
        radius = jnp.maximum(jnp.abs(x), jnp.abs(x - self.start)).max()
        return self.region.around(x, jnp.where(radius > 0, radius, 1))

    def first_state(self) -> _State:
        x = self.start
        unknown, zero = jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x[0], jnp.int32)
        cuts, descent = Cuts.unfilled(x), self.optimizer.init(x)
        return _State(
            x, x, unknown, unknown, unknown, cuts, descent, unknown, zero, zero == 0, zero != 0, zero
        )

    def step(self, state: _State) -> _State:
        value, slope = self.evaluate(state.trial)
        eps = max(float(jnp.finfo(x.dtype).eps) for x in (value, slope))
        tol = self.tol or (1e-7 if eps < 1e-10 else 1e-4)
        usable = jnp.isfinite(value) & jnp.isfinite(slope).all()
        value = jnp.where(usable, value, jnp.inf).astype(slope.dtype)
        slope = jnp.where(usable, slope, 0)

        first_value = jnp.where(state.steps == 0, value, state.first_value)
        least = jnp.minimum(value, state.value)
        tolerance = tol * jnp.maximum(jnp.abs(least), (first_value - least) / 50)
        tolerance += 4 * eps * jnp.abs(slope) @ jnp.abs(state.trial)
        recorded = self.record(state._replace(first_value=first_value), value, slope, tolerance)
        state = optax.tree.where(usable, recorded, state)

        def descend(state: _State) -> _State:
            updates, descent = self.optimizer.update(slope, state.descent, state.trial, value=value)
            return state._replace(trial=optax.apply_updates(state.trial, updates), descent=descent)

        def cut(state: _State) -> _State:
            cuts, gap, trial = state.cuts.level_step(state.best, state.gap, self.neighbourhood(state.best))
            trial = jnp.where(usable, trial, (state.trial + state.best) / 2)
            return state._replace(trial=trial, cuts=cuts, gap=gap)

        cutting = state.convex & (state.stalled >= _PATIENCE) & (state.gap > tolerance)
        state = jax.lax.cond(cutting, cut, descend, state)
        halved = (state.gap < state.milestone / 2) & ~cutting
        return state._replace(
            trial=self.region.project(state.trial),
            milestone=jnp.where(halved, state.gap, state.milestone),
            stalled=jnp.where(halved, 0, state.stalled + 1),
            converged=usable & (state.gap <= tolerance),
            steps=state.steps + 1,
        )

    def record(self, state: _State, value: Array, slope: Array, tolerance: Array) -> _State:
        """Take in the trial's value and gradient."""
        x, first = state.trial, state.steps == 0
        improved = value <= state.value
        best, least = jnp.where(improved, x, state.best), jnp.minimum(value, state.value)
        change = jnp.where(first, 0, least - state.value)
        depth = least - value - slope @ (best - x)
        cuts = state.cuts.recentred(best - state.best, change).with_cut(slope, depth)

        slack = tolerance + 1e-3 * jnp.abs(value - state.value)
        convex = state.convex & (cuts.height(x - best) <= value - least + slack) & (depth >= -slack)

        # This one plane gives the Frank-Wolfe gap. Without convexity that measures stationarity, and
        # counts only if the trial is as good as the best point.
        gap = least - value + self.neighbourhood(best).largest_fall(slope, x)
        gap = jnp.where(convex | (value <= least + tolerance), gap, jnp.inf)
        gap_carries = convex & (self.region.is_bounded() | ~improved)
        gap = jnp.where(gap_carries, jnp.minimum(gap, state.gap + change), gap)
        return state._replace(best=best, value=least, gap=jnp.maximum(gap, 0), cuts=cuts, convex=convex)


def _run_with_bar(
    unfinished: Callable[[_State], Array], step: Callable[[_State], _State], state: _State
) -> _State:
    if isinstance(unfinished(state), jax.core.Tracer):
        raise ValueError("progress=True cannot work under jit or vmap; pass progress=False there.")
    step = jax.jit(step)
    with require("tqdm", "progress").tqdm(desc="minimize", unit=" steps") as bar:
        while unfinished(state):
            state = step(state)
            bar.set_postfix(value=f"{state.value:.8g}", gap=f"{state.gap:.1e}", refresh=False)
            bar.update()
    return state
