"""The masses `P(c_i > t)` that sum to a total, or their logarithms, with derivatives of every order.

This is the one threshold solver: `TopK`, `Permutahedron` and the choice models all end here. Laws are on the
first axis, and problems behind it, where they vectorize best.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from ..._jax.loops import varying_like
from ..._jax.modes import standard_modes
from ..._numerics.floats import is_positive
from ..._numerics.implicit import directional, implicit
from ..._numerics.reductions import highest, summed
from ...marginals import Marginal
from ...marginals._contract import Placed, prepared, view
from . import alike
from .balance import Balance, Laws, Row, Table, count_of, log_sum, recentred, spread, viewed
from .search import Crossing, bracket, search
from .smoothed import Smoothed
from .sorting import crossing_by_sorting

_MAX_STEPS = 200
_DOMINANT = 0.75  # a law with this share of the density at the threshold takes what the others leave


class Shares(NamedTuple):
    crossing: Crossing
    masses: Table


class _Jump(NamedTuple):
    holders: Table
    jumped: Row
    levels: Array  # of the holders' quantiles, as masses above them


class _Held(NamedTuple):
    """What the tangent rules depend on. Only `laws` moves; it is measured from the centre."""

    laws: Laws
    available: Bool[Array, "n *batch"]
    favourite: Bool[Array, "n *batch"] | None
    jump: _Jump | None  # None where nothing can jump


def find_shares(
    laws: Laws,
    available: Bool[Array, "n *batch"],
    total: int | Array,
    max_steps: Array | int,
    start: Row | None,
) -> Shares:
    """The threshold at which the available laws' masses sum to `total`, and those masses.

    Laws that jump at the threshold share what is left in proportion to their jumps. With all or none to be
    chosen the threshold is some finite number. The masses sum to the total even if the steps run out.
    A `start` of NaN, or one outside the bracket, is no start.
    """
    single = isinstance(total, int) and total == 1 and isinstance(laws, Marginal)
    amount = jnp.asarray(total, (laws.law if isinstance(laws, Smoothed) else laws).dtype)

    def by_root() -> Shares:
        ready = prepared(laws) if isinstance(laws, Marginal) else laws
        first = bracket(ready, 0.0, available, amount, single=single and viewed(ready).has_diffuse)
        if start is not None:
            usable = (start >= first.low) & (start <= first.high)
            first = first._replace(guess=jnp.where(usable, start, first.guess))
        return _shares(ready, available, amount, search(ready, available, amount, first, max_steps))

    form = None
    if single and isinstance(laws, Marginal):
        form = view(laws).law if view(laws).exponential() else alike.unbounded_form(laws)
    if not isinstance(form, Placed) or not isinstance(laws, Marginal):
        return by_root()

    def by_location() -> Shares:
        scale = form.scale[0]
        lags, steps = alike.Lags.of(form.loc, scale, available), jnp.zeros(scale.shape, jnp.int32)
        if view(laws).exponential():
            t, masses = alike.softmax(lags)[0], jnp.where(lags.kept, jnp.exp(lags.lags), 0)
        else:
            t, _, _, steps = alike.find(form.standard, lags, max_steps, tails=False)
            masses = jnp.where(lags.kept, form.standard.probabilities(t - lags.lags)[1], 0)
        masses *= 1 / jnp.maximum(summed(masses), jnp.finfo(t.dtype).tiny)
        none = jnp.zeros_like(t)
        crossing = Crossing(lags.best, scale * t, jnp.zeros_like(masses), none, none, steps)
        return varying_like(Shares(crossing, masses), (laws, available, max_steps))

    return jax.lax.cond(alike.has_one_scale(form.scale), by_location, by_root)


def shares_by_sorting(laws: Marginal, totals: Array) -> Shares:
    """`find_shares` in one sort, for atoms shaped (n, 1, batch) and whole totals (totals, batch)."""
    laws, available = prepared(laws), jnp.ones((laws.shape[0], 1, 1), bool)
    return _shares(laws, available, totals, crossing_by_sorting(laws, available, totals))


def _from_centre(laws: Laws, centre: Row) -> Laws:
    # Atoms alone have no need of a centre, and their tables are costly to move.
    return recentred(laws, centre) if viewed(laws).has_diffuse else laws


def _shares(laws: Laws, available: Array, total: Array, crossing: Crossing) -> Shares:
    above = _from_centre(laws, crossing.centre).sf(crossing.remainder)
    masses = jnp.where(available, above, 0) + crossing.holders * crossing.spare
    everything = total >= count_of(available, total)
    return Shares(crossing, jnp.where(everything | (total <= 0), available & everything, masses))


def differentiable_shares(laws: Laws, free: Array, total: Array | None, shares: Shares) -> tuple[Row, Table]:
    """The threshold's remainder and the masses, with their derivatives in the laws that are `free`.

    The `total` of a single choice is None.
    """
    crossing, masses = shares
    if total is not None:
        # If all is decided, the threshold may rest on the end of a support, where a density moves no mass.
        # Only a single choice resolves less than a rounding of its total.
        least = jnp.where(total > 1, jnp.finfo(masses.dtype).eps, 0)
        rests = jnp.maximum(1 - masses - least / 2, 0)  # a whole mass may round to just below 1
        free &= summed(masses * rests) + crossing.jumped > least
    held = _Held(_from_centre(laws, crossing.centre), free, None, _jump(laws, crossing, masses))
    return implicit(_tangent, (crossing.remainder, masses), held)


def _jump(laws: Laws, crossing: Crossing, masses: Table) -> _Jump:
    """Its levels fall within the holders' jumps. Where only whole laws can jump, one serves them all."""
    holders, eps = crossing.holders, jnp.finfo(masses.dtype).eps
    if viewed(laws).has_atoms:
        inside = masses - 0.5 * holders * crossing.spare
    else:
        # A law may only be too narrow for the floats, and then its quantile moves as it does at its mass.
        holders, inside = crossing.jumped, summed(holders * masses)
    levels = jnp.clip(jnp.where(holders > 0, inside, 0.5), eps**2, 1 - eps)
    return _Jump(crossing.holders, crossing.jumped, levels)


def _tangent(point: tuple[Row, Table], held: _Held, tangents: _Held) -> tuple[Row, Table]:
    def masses(laws: Laws, t: Row) -> Table:
        return jnp.where(held.available, laws.sf(spread(t, len(held.available))), 0)

    return _balanced(*_partials(masses, point[0], held, tangents), None, held, tangents)


def _partials(
    terms: Callable[[Laws, Row], Array], t: Row, held: _Held, tangents: _Held
) -> tuple[Array, Array]:
    """How `terms(laws, t)` moves with the laws, and its slope in t."""
    drifts = directional(lambda laws: terms(laws, t), held.laws, tangents.laws)
    return drifts, jax.jvp(lambda t: terms(held.laws, t), (t,), (jnp.ones_like(t),))[1]


def _balanced(
    drifts: Table, slopes: Table, weights: Table | None, held: _Held, tangents: _Held
) -> tuple[Row, Table]:
    """The implicit function theorem: how the threshold and the terms move, if their weighted sum may not."""

    def weighted(values: Table) -> Table:
        return values if weights is None else weights * values

    count, jump = len(slopes), held.jump
    slope = summed(weighted(slopes))
    smooth = is_positive(-slope) & (jump is None or jump.jumped == 0)
    per_mass = jnp.where(smooth, -1 / jnp.where(smooth, slope, 1), 0)
    move = per_mass * summed(weighted(drifts))
    # A steep law's own two terms would cancel to rounding. It moves by what the others give up instead.
    takers = (stop_gradient(-weighted(slopes) * per_mass) > _DOMINANT).astype(slopes.dtype)
    if jump is not None:
        holders, jumped, levels = jump
        # A threshold on an atom moves with it.
        atoms = directional(lambda laws: viewed(laws).quantile(1 - levels, levels), held.laws, tangents.laws)
        move += jnp.where(jumped > 0, summed(holders * atoms), 0)
        takers += holders
    changes = jnp.where(takers == 1, 0, drifts + slopes * spread(move, count))
    if weights is not None:
        usable = (takers > 0) & is_positive(jnp.abs(weights))
        takers = jnp.where(usable, takers / jnp.where(usable, weights, 1), 0)
    return move, changes - takers * spread(summed(weighted(changes)), count)


@standard_modes
def log_shares(
    utilities: Table, noise: Marginal, available: Bool[Array, "n *batch"], *, edges: bool = True
) -> Table:
    """The logarithms of the masses of one choice among `utilities + noise`.

    Both tails stay accurate. `noise` has as many axes as `utilities`, each of full length or of length 1.
    Each problem needs an available law, and all utilities must be finite. A caller who knows that the noise
    has no `edges`, meaning atoms or a floor, gets a smaller program by saying so.
    """
    exponential = view(noise).exponential() is not None
    form = view(noise).law if exponential else alike.unbounded_form(noise)
    if isinstance(form, Placed) and noise.shape[0] == 1:
        places = alike.Lags.of(utilities, form.scale[0], available)
        return (
            alike.softmax(places)[1] if exponential else alike.log_shares(form.standard, places, _MAX_STEPS)
        )

    one = jnp.ones((), utilities.dtype)
    best = highest(jnp.where(available, stop_gradient(utilities), -jnp.inf))
    lags = jnp.where(available, utilities - best, 0)
    laws = prepared(noise + lags)
    first = bracket(prepared(stop_gradient(noise)), stop_gradient(lags), available, one, single=True)
    crossing = search(stop_gradient(laws), available, one, first, _MAX_STEPS, tails=True, edges=edges)
    favourite = first.favourite
    assert favourite is not None

    held = _Held(_from_centre(laws, crossing.centre) if edges else laws, available, favourite, None)
    logs = _log_terms(stop_gradient(held.laws), crossing.remainder, available, favourite)
    if edges:
        masses = jnp.where(favourite, -jnp.expm1(logs), jnp.exp(logs)) + crossing.holders * crossing.spare
        held = held._replace(jump=_jump(laws, crossing, masses))
        jumps = (crossing.jumped > 0).any()
        logs = jax.lax.cond(jumps, _with_spare, lambda logs, *_: logs, logs, favourite, crossing.holders)
    # One less the others is the accurate form of the favourite's mass, and of its derivatives.
    own = summed(jnp.where(favourite, logs, 0))
    taken = jnp.where(own < -0.7, jnp.log1p(-jnp.exp(own)), jnp.log(-jnp.expm1(own)))
    point = (crossing.remainder, own, jnp.where(favourite, taken, logs))
    return implicit(_log_tangent, point, held)[2]


def _log_terms(laws: Laws, t: Row, available: Array, favourite: Array) -> Table:
    """The logarithms of the rivals' masses, and in the favourite's place that of what it leaves them."""
    assert isinstance(laws, Marginal)
    balance, count = Balance.of(laws, available, favourite, t), len(available)
    logs = jnp.where(available, view(laws).log_sf(spread(t, count)), -jnp.inf)
    return jnp.where(favourite, spread(balance.log_own(t), count), logs)


def _with_spare(logs: Table, favourite: Array, holders: Table) -> Table:
    """`_log_terms`, once the holders have shared what the two sides differ by."""
    rest, own = log_sum(jnp.where(favourite, -jnp.inf, logs)), summed(jnp.where(favourite, logs, 0))
    spare = own + jnp.log(-jnp.expm1(jnp.where(rest < own, rest - own, 0)))
    share = jnp.where(favourite, summed(jnp.where(favourite, 0, holders)), holders)
    gained = jnp.logaddexp(jnp.where(favourite, rest, logs), spare + jnp.log(share))
    return jnp.where(summed(holders) > 0, gained, logs)


def _log_tangent(point: tuple[Row, Row, Table], held: _Held, tangents: _Held) -> tuple[Row, Row, Table]:
    """The favourite's term is the right side of the equation, and so has the weight -1."""
    t, own, logs = point
    favourite, count = held.favourite, len(logs)
    assert favourite is not None
    alive = own > -jnp.inf
    lead = logs - spread(jnp.where(alive, own, 0), count)
    ratios = jnp.exp(jnp.where(favourite, -jnp.where(logs > -jnp.inf, lead, 0), jnp.minimum(lead, 1)))
    terms = functools.partial(_log_terms, available=held.available, favourite=favourite)
    weights = jnp.where(favourite, -1, ratios)
    move, changes = _balanced(*_partials(terms, t, held, tangents), weights, held, tangents)
    changes = jnp.where(alive & (logs > -jnp.inf), changes, 0)
    return move, summed(jnp.where(favourite, changes, 0)), jnp.where(favourite, -ratios, 1) * changes
