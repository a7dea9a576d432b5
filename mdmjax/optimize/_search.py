"""The search for a minimum: projected descent, then cutting planes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from .._numerics.batches import replaced_if
from .._numerics.dense import matmul
from ._cuts import Cuts, Proof
from ._projection import project
from ._region import Region
from ._spectral import spectral_descent

# Descent hands over to cutting planes when the gap has not halved for this many steps. It gets longer where
# there are more variables than cuts can describe.
_PATIENCE = 12
_VARIABLES_PER_EXTRA_STEP = 8
# The level method asks for half the gap. Where the planes foretold the last value they may be the whole
# objective, and it asks for nearly all, which lands on a kink rather than near it.
_PROMISE, _BOLD_PROMISE = 0.5, 0.999
_FORETOLD = 0.01  # of the gap
_RETRIES = 3  # of a projection that rounding has left just outside the region
_FALL_AS_SIZE = 1 / 50  # near a minimum of 0, this share of the fall so far stands for the value's size
_CONVEXITY_SLACK = 1e-3  # a plane may pass above the objective by this share of its change


class State(NamedTuple):
    trial: Array  # not yet projected
    push: Array  # the last projection's multipliers, per unit of the step that it corrected
    origin: Array  # the first feasible point
    best: Array
    value: Array
    first_value: Array
    tolerance: Array
    proof: Proof
    cuts: Cuts
    descent: optax.OptState
    milestone: Array  # the gap when it last halved
    stalled: Array  # steps since then
    convex: Array  # no cut has yet been seen above the objective
    misses: Array  # projections in a row that were not feasible
    converged: Array
    steps: Array


class Search(NamedTuple):
    """One run's fixed data, and its step: evaluate the trial, update the gap, choose the next trial."""

    objective: Callable[[Array], Array]
    region: Region
    optimizer: optax.GradientTransformation | None
    tol: float
    eps: float  # of the coarser of the decision's and the objective's types

    @property
    def descent(self) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(self.optimizer or spectral_descent())

    def neighbourhood(self, x: Array, origin: Array) -> Region:
        radius = jnp.maximum(jnp.abs(x), jnp.abs(x - origin)).max()
        return self.region.around(x, jnp.where(radius > 0, radius, 1))

    def first_state(self, x: Float[Array, " n"]) -> State:
        unknown, zero = jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x[0], jnp.int32)
        cuts, no_prices = Cuts.unfilled(x), jnp.zeros_like(self.region.limits)
        proof = Proof(unknown, jnp.zeros_like(cuts.depths), no_prices)
        descent, yes = self.descent.init(self.region.clip(x)), zero == 0
        sizes = (unknown,) * 3
        return State(x, no_prices, x, x, *sizes, proof, cuts, descent, unknown, zero, yes, zero, ~yes, zero)

    def unfinished(self, state: State, max_steps: int) -> Bool[Array, ""]:
        stuck = (state.steps > jnp.minimum(state.misses, _RETRIES)) & jnp.isinf(state.value)
        return ~state.converged & ~stuck & (state.steps < max_steps)

    def step(self, state: State) -> State:
        first, stride = jnp.isinf(state.value), jnp.abs(state.trial - state.best).max()
        x, multipliers, feasible = project(self.region, state.trial, state.push * stride)
        value, slope = jax.value_and_grad(self.objective)(x)
        usable = feasible & jnp.isfinite(value) & jnp.isfinite(slope).all()
        value = jnp.where(usable, value, jnp.inf).astype(x.dtype)
        slope = jnp.where(usable, slope, 0)

        surprise = value - state.value - state.cuts.height(x - state.best)
        promise = jnp.where(surprise <= _FORETOLD * state.proof.gap, _BOLD_PROMISE, _PROMISE).astype(x.dtype)
        state = state._replace(
            origin=jnp.where(first, x, state.origin),
            first_value=jnp.where(first, value, state.first_value),
            push=jnp.where(usable & (stride > 0), multipliers / stride, 0),
        )
        state = optax.tree.where(usable, self.record(state, x, value, slope, multipliers), state)
        near = self.neighbourhood(state.best, state.origin)
        patience = _PATIENCE + len(x) // _VARIABLES_PER_EXTRA_STEP
        cutting = state.convex & (state.stalled >= patience) & (state.proof.gap > state.tolerance)

        def cut() -> tuple[Cuts, Proof, Array]:
            cuts, proof, trial = state.cuts.level_step(state.best, state.proof, near, promise, cutting)
            return cuts, proof, jnp.where(usable, trial, (x + state.best) / 2)

        extra = {"reach": near.width.max()} if self.optimizer is None else {}
        updates, descent = self.descent.update(slope, state.descent, x, value=value, **extra)
        cuts, proof, trial = replaced_if(
            cutting, cut, (state.cuts, state.proof, optax.apply_updates(x, updates))
        )
        again = ~feasible & (state.misses < _RETRIES)
        halved = (proof.gap < state.milestone / 2) & ~cutting
        return state._replace(
            trial=jnp.where(again, x, trial),
            misses=jnp.where(feasible, 0, state.misses + 1),
            push=jnp.where(cutting, 0, state.push),
            proof=proof,
            cuts=cuts,
            descent=optax.tree.where(cutting | again, state.descent, descent),
            milestone=jnp.where(halved, proof.gap, state.milestone),
            stalled=jnp.where(halved, 0, state.stalled + 1),
            converged=usable & (proof.gap <= state.tolerance),
            steps=state.steps + 1,
        )

    def record(self, state: State, x: Array, value: Array, slope: Array, multipliers: Array) -> State:
        """Take in the value and the gradient at the feasible point `x`."""
        least = jnp.minimum(value, state.value)
        tolerance = self.tol * jnp.maximum(jnp.abs(least), _FALL_AS_SIZE * (state.first_value - least))
        tolerance += 4 * self.eps * matmul(jnp.abs(slope), jnp.abs(x))

        # This one plane gives the Frank-Wolfe gap. If that is closed, `x` beats a point that only rounding
        # puts lower.
        near = self.neighbourhood(jnp.where(value <= least, x, state.best), state.origin)
        fall, prices = near.largest_fall(slope, x, multipliers)
        as_good = value <= least + tolerance
        improved = (value <= least) | (as_good & (fall <= tolerance))
        best, least = jnp.where(improved, x, state.best), jnp.where(improved, value, least)

        change = jnp.where(jnp.isinf(state.value), 0, least - state.value)
        depth = least - value - matmul(slope, best - x)
        cuts, new = state.cuts.recentred(best - state.best, change).with_cut(x, slope, depth, state.proof)
        slack = tolerance + _CONVEXITY_SLACK * jnp.abs(value - state.value)
        convex = state.convex & (cuts.height(x - best) <= value - least + slack) & (depth >= -slack)

        # Without convexity the gap measures stationarity, and counts only at a point as good as the best.
        own = Proof(jnp.where(convex | as_good, least - value + fall, jnp.inf), new, prices)
        carries = convex & (self.region.is_bounded() | ~improved)
        earlier = Proof(
            jnp.where(carries, state.proof.gap + change, jnp.inf),
            state.proof.shares * (1 - new),
            state.proof.prices,
        )
        proof = earlier.or_better(own)
        proof = proof._replace(gap=jnp.maximum(proof.gap, 0))
        return state._replace(
            best=best, value=least, tolerance=tolerance, proof=proof, cuts=cuts, convex=convex
        )
