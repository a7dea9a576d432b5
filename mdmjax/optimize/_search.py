"""The search for a minimum: projected descent, then the level method."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from .._jax.batches import replaced_if
from .._numerics.dense import matmul
from ._cuts import Certificate, Cuts
from ._projection import project
from ._region import Region
from ._scales import Scales
from ._spectral import spectral_descent
from ._traced import Traced

# A method has stalled when the gap has not halved for this many steps, or more with many variables.
_PATIENCE = 12
_VARIABLES_PER_EXTRA_STEP = 8
# The level method asks for half the gap. Where the planes predicted the last value they may be the whole
# objective, and it asks for nearly all, which lands on a kink rather than near it. If that value was no
# better, rounding had put the level out of reach, and it asks for little.
_LEVEL, _DEEP_LEVEL, _SHALLOW_LEVEL = 0.5, 0.999, 0.1
_PREDICTED = 0.01  # of the gap
# Along a kink the decision is only as accurate as the root of the gap, so cuts aim this much lower.
_REFINEMENT = 100
_PROBE = 4  # the least step from a point that seems stationary, in the shortest steps that show the curvature
_RETRIES = 3  # of a projection that rounding has left just outside the region
_CONVEXITY_SLACK = 1e-3  # a plane may pass above the objective by this share of its change
_NEGLIGIBLE_SHARE = 1e-4  # a certificate outlives the eviction of such a plane
_ROUNDINGS = 4  # in a value of the objective


class State(NamedTuple):
    trial: Array  # not yet projected
    push: Array  # the last projection's multipliers, per unit of the step that it corrected
    best: Array
    value: Array
    largest_change: Array  # of the value between a trial and the best point, to first order
    scales: Scales
    radius: Array  # what stands for an infinite limit, from the best point
    certificate: Certificate
    cuts: Cuts
    descent: optax.OptState
    milestone: Array  # the gap when it last halved
    stalled: Array  # steps since then
    cutting: Array  # the level method has taken over
    convex: Array  # no cut has yet been seen above the objective
    stationary: Array  # the last trial's own gradient closed the gap, given the curvature seen so far
    confirmed: Array  # and it still did once the curvature was measured next to it
    misses: Array  # projections in a row that were not feasible
    converged: Array
    finished: Array
    steps: Array


class Search(eqx.Module):
    """One run's fixed data, and its step: evaluate the trial, update the gap, choose the next trial."""

    objective: Traced
    region: Region
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    eps: float = eqx.field(static=True)  # of the coarser of the decision's and the objective's types

    @property
    def descent(self) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(self.optimizer or spectral_descent())

    def first_state(self, x: Float[Array, " n"]) -> State:
        unknown, zero = jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x[0], jnp.int32)
        cuts, no_prices, no = Cuts.unfilled(x), jnp.zeros_like(self.region.limits), zero != 0
        return State(
            trial=x,
            push=no_prices,
            best=x,
            largest_change=jnp.zeros_like(unknown),
            scales=Scales.unknown(x),
            radius=jnp.ones_like(x),
            certificate=Certificate(unknown, jnp.zeros_like(cuts.depths), no_prices),
            cuts=cuts,
            descent=self.descent.init(self.region.clip(x)),
            convex=~no,
            **dict.fromkeys(["value", "milestone"], unknown),
            **dict.fromkeys(["stalled", "misses", "steps"], zero),
            **dict.fromkeys(["cutting", "stationary", "confirmed", "converged", "finished"], no),
        )

    def unfinished(self, state: State, max_steps: int) -> Bool[Array, ""]:
        stuck = (state.steps > jnp.minimum(state.misses, _RETRIES)) & jnp.isinf(state.value)
        return ~state.finished & ~stuck & (state.steps < max_steps)

    def step(self, state: State) -> State:
        before, stride = state, jnp.abs(state.trial - state.best).max()
        x, multipliers, feasible = project(self.region, state.trial, state.push * stride)
        value, slope = self.objective(x)
        usable = feasible & jnp.isfinite(value) & jnp.isfinite(slope).all()
        value = jnp.where(usable, value, jnp.inf).astype(x.dtype)
        slope = jnp.where(usable, slope, 0)

        surprise = value - state.value - state.cuts.height(x - state.best)
        predicted, bolder = surprise <= _PREDICTED * state.certificate.gap, value < state.value
        level = jnp.where(predicted, jnp.where(bolder, _DEEP_LEVEL, _SHALLOW_LEVEL), _LEVEL).astype(x.dtype)
        state = optax.tree.where(usable, self._record(state, x, value, slope, multipliers), state)
        patience = _PATIENCE + len(x) // _VARIABLES_PER_EXTRA_STEP
        near = self.region.around(state.best, state.radius)
        cutting = state.convex & (state.cutting | (state.stalled >= patience))
        cutting_now = cutting & (state.certificate.gap > 0)

        def cut() -> tuple[Cuts, Certificate, Array]:
            cuts, certificate, trial = state.cuts.level_step(
                state.best, state.certificate, near, level, cutting_now
            )
            return cuts, certificate, jnp.where(usable, trial, (x + state.best) / 2)

        updates, descent = self.descent.update(
            slope, state.descent, x, value=value, **self._extras(state, slope)
        )
        stretch = _PROBE / state.scales.resolution_of(updates)
        updates *= jnp.where(state.stationary & (stretch > 1) & jnp.isfinite(stretch), stretch, 1)
        default = state.cuts, state.certificate, optax.apply_updates(x, updates)
        cuts, certificate, trial = replaced_if(cutting_now, cut, default)
        again = ~feasible & (state.misses < _RETRIES)
        # A point that is still moving outward is making progress, though its gap grows.
        outward = state.scales.extent.max() > 2 * before.scales.extent.max()
        progress = (certificate.gap < state.milestone / 2) | outward | (cutting != state.cutting)
        state = state._replace(
            trial=jnp.where(again, x, trial),
            misses=jnp.where(feasible, 0, state.misses + 1),
            push=jnp.where(usable & (stride > 0) & ~cutting, multipliers / stride, 0),
            certificate=certificate,
            cuts=cuts,
            descent=optax.tree.where(cutting | again, state.descent, descent),
            milestone=jnp.where(progress, certificate.gap, state.milestone),
            stalled=jnp.where(progress, 0, state.stalled + 1),
            cutting=cutting,
            steps=state.steps + 1,
        )
        return self._tested(state, exhausted=state.stalled > patience)

    def _extras(self, state: State, slope: Array) -> dict[str, object]:
        """What an optimizer may ask for. A line search sees the objective at the projection of its point."""
        if self.optimizer is None:
            size = state.scales.size.max()
            return {"reach": self.region.around(state.best, jnp.where(size > 0, size, 1)).width.max()}

        @jax.custom_jvp
        def tangent_plane(x: Array, value: Array, slope: Array) -> Array:
            return value

        tangent_plane.defjvps(lambda move, _, x, value, slope: matmul(slope, move), None, None)

        def value_fn(x: Array) -> Array:
            point = project(self.region, jax.lax.stop_gradient(x), 0 * state.push).point
            value, slope = self.objective(point)
            return tangent_plane(x, value.astype(x.dtype), slope)

        return {"grad": slope, "value_fn": value_fn}

    def first_order(self, state: State) -> Float[Array, ""]:
        """The size of the terms that cancel in the certificate: the mean `|gradient| . |x|` of its planes."""
        return matmul(matmul(state.certificate.shares, jnp.abs(state.cuts.slopes)), state.scales.size)

    def _tested(self, state: State, exhausted: Array) -> State:
        """The stopping rule. `exhausted` says that the last method has stalled."""
        gap, terms = state.certificate.gap, self.first_order(state)
        # A gap within the values' rounding counts only if they have been seen to change by far more.
        resolved = self.tol**0.5 * state.largest_change
        rounding = self.eps * terms + jnp.minimum(self.eps * jnp.abs(state.value), resolved)
        widest = _ROUNDINGS * self.eps * (terms + jnp.abs(state.value))
        target = jnp.where(state.cutting, self.tol * terms / _REFINEMENT + rounding, self.tol * terms)
        met = (gap <= target) | state.confirmed
        converged = met | (gap <= self.tol * terms + exhausted * jnp.minimum(widest, resolved))
        converged &= jnp.isfinite(gap)
        return state._replace(converged=converged, finished=converged & (met | exhausted))

    def _record(self, state: State, x: Array, value: Array, slope: Array, multipliers: Array) -> State:
        """Take in the value and the gradient at the feasible point `x`."""
        first, rise, offset = jnp.isinf(state.value), value - state.value, x - state.best
        rounding = _ROUNDINGS * self.eps * (jnp.abs(value) + matmul(jnp.abs(slope), jnp.abs(x)))
        no_worse = rise <= rounding
        centre = jnp.where(no_worse, x, state.best)
        scales = state.scales.after(x, slope, rise - rounding, centre, self.region.width)
        scale = matmul(jnp.abs(slope), scales.size) + scales.second_order()
        # Across the radius, the value must be able to change by far more than its rounding.
        visible = _ROUNDINGS * self.eps * jnp.abs(jnp.minimum(value, state.value)) / self.tol**0.5
        radius = scales.radius(jnp.maximum(scale * no_worse, self.first_order(state)) + visible)

        # This one plane gives the Frank-Wolfe gap. It needs no values, so their rounding does not matter.
        decrease, prices = self.region.around(centre, radius).largest_decrease(slope, x, multipliers)
        stationary = (rise <= rounding + self.tol * scale) & (decrease <= self.tol * scale)
        downhill = no_worse & (matmul(slope, offset) < 0)
        improved = (rise <= 0) | stationary | downhill
        best, least = jnp.where(improved, x, state.best), jnp.where(improved, value, state.value)

        change = jnp.where(first, 0, least - state.value)
        # A plane from afar is lowered by its rounding, which would otherwise hide the minimum.
        first_order_change = matmul(jnp.abs(slope), jnp.abs(offset)) * ~first
        depth = (
            least - value - matmul(slope, best - x) + _ROUNDINGS * self.eps * first_order_change * ~improved
        )
        cuts = state.cuts.recentred(best - state.best, change)
        slack = 4 * rounding + self.tol**0.5 * self.first_order(state) + _CONVEXITY_SLACK * jnp.abs(rise)
        slack += self.tol * state.largest_change  # the objective may itself be solved only to a tolerance
        convex = state.convex & (cuts.height(x - best) <= value - least + slack) & (depth >= -slack)
        cuts, new = cuts.with_cut(x, slope, depth, state.certificate)

        # Without convexity the gap measures stationarity, and counts only at a point as good as the best.
        gap = jnp.maximum(depth, 0) + decrease + matmul(slope, best - x)
        own = Certificate(jnp.where(convex | improved, gap, jnp.inf), new, prices)
        gap, shares, prices = state.certificate
        kept = ~improved | (
            convex & self.region.is_bounded() & state.cutting & ~stationary & (gap + change > 0)
        )
        kept &= matmul(shares, new) <= _NEGLIGIBLE_SHARE
        earlier = Certificate(jnp.where(kept, gap + change, jnp.inf), shares * (1 - new), prices)
        certificate = earlier.or_better(own)
        measured = state.stationary & (state.scales.resolution_of(x - state.scales.last[0]) > 1)
        terms = matmul(jnp.abs(certificate.prices), jnp.abs(self.region.rows))
        return state._replace(
            best=best,
            value=least,
            largest_change=jnp.maximum(state.largest_change, first_order_change),
            scales=scales._replace(steepest=jnp.maximum(scales.steepest, terms)),
            radius=jnp.where(improved, radius, jnp.minimum(radius, state.radius)),
            certificate=certificate._replace(gap=jnp.maximum(certificate.gap, 0)),
            cuts=cuts,
            convex=convex,
            stationary=stationary,
            confirmed=measured & (certificate.gap <= self.tol * scale) & (decrease <= self.tol**0.5 * scale),
        )
