"""Choice probabilities in log space, from the root of the contest's equation or from the edge that pins it.

An edge is a point at which some alternative's noise starts, or has an atom. The threshold is pinned to one
when the probabilities just above it sum to less than 1; the alternatives that hold the edge share the rest.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from mdmjax._numerics.implicit import implicit
from mdmjax.choice._contest import Contest, Landmarks, pick, root_tangent
from mdmjax.marginals import Marginal
from mdmjax.marginals._contract import astype, prepared, view


class _Edge(NamedTuple):
    holders: Bool[Array, "j n"]
    above: Float[Array, "j n"]  # where each alternative's noise meets a threshold just above the edge
    below: Float[Array, "j n"]


def has_edges(noise: Marginal) -> bool:
    """Whether this concrete noise has an atom or a floor."""
    return view(noise).has_atoms or bool(np.isfinite(view(noise).quantile(0.0, 1.0)).any())


@partial(jax.jit, static_argnums=3)
def log_choice_probabilities(
    utilities: Float[Array, "j n"], noise: Marginal, available: Bool[Array, "j n"], edges: bool = True
) -> Float[Array, "j n"]:
    """The logarithms of the probabilities. `noise` has two axes, each of full length or of length 1.

    Every case needs an available alternative. Utilities must be finite, also where unavailable.
    A caller who knows that the noise has no `edges` halves the cost of second derivatives by saying so.
    """
    noise = astype(noise, utilities.dtype)
    if noise.shape[0] == 1 and (exponential := view(noise).exponential()) is not None:
        return _log_softmax(utilities, exponential[1], available)

    noise = prepared(noise)
    marks = Landmarks.of(noise, len(utilities))
    contest = Contest.of(utilities, noise, marks.median, available)
    if edges:
        log_p = _log_probabilities_with_edges(contest, marks)
    else:
        never = jnp.zeros(utilities.shape[1], bool)
        t = implicit(root_tangent, stop_gradient(contest).root(marks, never), (contest, never))
        log_p = contest.log_sf(t + contest.leads)
    return _with_exact_favourite(log_p, contest.favourite)


def _log_probabilities_with_edges(contest: Contest, marks: Landmarks) -> Float[Array, "j n"]:
    frozen = stop_gradient(contest)
    bounded = jnp.isfinite(marks.floor)
    # Asking only for finite floors keeps infinity times 0 out of the gradients.
    p = jnp.where(bounded, 0, 0.5).astype(marks.floor.dtype)
    heights = jnp.where(bounded & contest.available, marks.floor - frozen.leads, -jnp.inf)
    edge = _edge(contest, view(contest.noise).quantile(p, 1 - p), heights)
    held, above = edge.holders.any(axis=0), stop_gradient(edge.above)
    pinned = jax.lax.cond(bounded.any(), lambda: held & (frozen.gap(above) <= 0), lambda: held)
    t = frozen.root(marks, pinned)

    if view(contest.noise).has_atoms:
        atom = _nearest_atom(contest, t)
        above, below = (frozen.gap(stop_gradient(points)) for points in (atom.above, atom.below))
        jumps = ~pinned & atom.holders.any(axis=0) & (above <= 0) & (below >= 0)
        edge, pinned = jax.tree.map(partial(jnp.where, jumps), atom, edge), pinned | jumps

    t = implicit(root_tangent, t, (contest, pinned))
    points = jnp.where(pinned, edge.above, t + contest.leads)
    log_p, edge = contest.log_sf(points), edge._replace(holders=edge.holders & pinned)
    return jax.lax.cond(pinned.any(), lambda: _with_spare(contest, log_p, points, edge), lambda: log_p)


def _log_softmax(utilities: Array, scale: Array, available: Array) -> Array:
    utilities = jnp.where(available, utilities, -jnp.inf)
    lags = jnp.where(available, utilities - stop_gradient(utilities).max(axis=0), 0)
    # At a scale of 0 the best alternatives share everything.
    sharp = scale == 0
    logits = jnp.where(sharp, 0, lags / jnp.where(sharp, 1, scale))
    logits = jnp.where(available & ~(sharp & (lags < 0)), logits, -jnp.inf)
    return logits - jnp.log(jnp.exp(logits).sum(axis=0))


def _edge(contest: Contest, own: Array, merit: Float[Array, "j n"]) -> _Edge:
    """Of the alternatives' `own` edges, the one of highest merit; a merit of -inf means that it has none."""
    first = jnp.arange(len(merit))[:, None] == merit.argmax(axis=0)
    thresholds = own - contest.leads
    threshold = pick(first, thresholds)
    points = threshold + contest.leads
    info = jnp.finfo(points.dtype)
    margin = stop_gradient(4 * info.eps * (jnp.abs(own) + jnp.abs(contest.medians - own)) + 4 * info.tiny)
    holders = (merit > -jnp.inf) & ((thresholds == threshold) | (jnp.abs(points - own) <= margin))
    return _Edge(holders, jnp.where(holders, own + margin, points), jnp.where(holders, own - margin, points))


def _nearest_atom(contest: Contest, t: Float[Array, " n"]) -> _Edge:
    values, masses = view(contest.noise).atoms()
    distances = stop_gradient(
        jnp.where(masses > 0, jnp.abs(values - (t + contest.leads)[..., None]), jnp.inf)
    )
    nearest = jnp.arange(values.shape[-1]) == distances.argmin(axis=-1, keepdims=True)
    own = jnp.sum(jnp.where(nearest, values, 0), axis=-1)
    return _edge(contest, own, jnp.where(contest.available, -distances.min(axis=-1), -jnp.inf))


def _with_spare(contest: Contest, log_p: Array, points: Array, edge: _Edge) -> Float[Array, "j n"]:
    """The log-probabilities above `points`, with what they leave of 1 shared among the edge's holders."""
    rest, own = contest.sides(points, pick(contest.favourite, points))
    left = edge.holders.any(axis=0) & (rest < own)
    spare = jnp.where(left, own, 0) + jnp.log(-jnp.expm1(jnp.where(left, rest - own, -1)))
    gains = edge.holders & left
    if view(contest.noise).has_atoms:
        masses = stop_gradient(jnp.exp(contest.log_sf(edge.below)) - jnp.exp(log_p))
        masses = jnp.where(gains, jnp.maximum(masses, jnp.finfo(masses.dtype).tiny), 0)
    else:
        masses = gains.astype(points.dtype)
    extra = jnp.where(gains, spare + jnp.log(masses / masses.sum(axis=0)), 0)
    return jnp.where(gains, jnp.logaddexp(jnp.where(gains, log_p, 0), extra), log_p)


def _with_exact_favourite(log_p: Array, favourite: Array) -> Array:
    """One less the others is the accurate form of a large probability, and of its derivatives."""
    others = jnp.exp(jnp.where(favourite, -jnp.inf, log_p)).sum(axis=0)
    large = others < 0.5
    return jnp.where(favourite & large, jnp.log1p(-jnp.where(large, others, 0)), log_p)
