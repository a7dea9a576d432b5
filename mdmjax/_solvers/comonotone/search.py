"""The marginals' side of the path: when each move's two ends tie, and how that time moves with the laws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._jax.host import called_on_host
from ..._jax.loops import while_loop
from ..._numerics.floats import is_positive, precision
from ..._numerics.implicit import directional, implicit
from ...marginals import Marginal
from ...marginals._contract import view
from ...polytopes.links import Lattice
from ..tolerances import DEFAULTS
from . import moves
from .moves import Jumps, Progress, Queries

_CLEAR = 16  # roundings by which a threshold stays outside its law
_HALVINGS = 10  # beyond the float's digits, since times reach far past 1


def _by_move(values: Array, labels: Array) -> Array:
    """For each entry, the sum over its move."""
    return jnp.zeros(labels.size, values.dtype).at[labels].add(values)[labels]


def _crossings(law: Marginal, queries: Queries) -> Float[Array, "3 n places"]:
    horizon = -2 * jnp.log(precision(queries.widths))

    def costs_at(times: Array) -> Array:
        costs = view(law).quantile(jax.nn.sigmoid(times), jax.nn.sigmoid(-times))
        return jnp.where(queries.widths > 0, jnp.clip(costs, queries.cheap, queries.dear), 0)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        gaining = _by_move(queries.widths * costs_at(middle), queries.labels) > 0
        return jnp.where(gaining, bracket[0], middle), jnp.where(gaining, middle, bracket[1])

    first, last = (jnp.clip(end, -horizon, horizon) for end in (queries.early, queries.late))
    early, late = jax.lax.fori_loop(0, jnp.finfo(first.dtype).nmant + _HALVINGS, halve, (first, last))
    # Within an atom's edge the time stands still while the costs rise.
    before, after = jax.vmap(costs_at)(jnp.stack([early, late]))
    before = jnp.where((early == first) & (first > -horizon), queries.cheap, before)
    after = jnp.where((late == last) & (last < horizon), queries.dear, after)
    if view(law).has_diffuse:
        # Beside a huge cost, a far quantile may have rounded to the middle of its law.
        before = jnp.where(early == -horizon, before - _CLEAR * jnp.abs(before) * precision(before), before)
        after = jnp.where(late == horizon, after + _CLEAR * jnp.abs(after) * precision(after), after)
    times = jnp.where(early == -horizon, -jnp.inf, jnp.where(late == horizon, jnp.inf, late))
    return jnp.stack([jnp.clip(times, queries.early, queries.late), before, after])


def search(
    lattice: Lattice, law: Marginal, masked: Bool[Array, " n"], spread: Array, max_steps: Array
) -> tuple[Jumps, Array]:
    """The path of one problem, whose law has the shape (n, 1), and the rounds that it took."""
    n, dtype = len(masked), spread.dtype

    def tables(width: int, floats: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((n, width), kind) for kind in [jnp.int32] + [dtype] * floats]

    bits = jax.ShapeDtypeStruct((moves.capacity(n), moves.WORDS), jnp.uint32)
    shapes = Progress(bits, jax.ShapeDtypeStruct((), jnp.int32), Queries(*tables(moves.AT_ONCE, 5)))

    def one_round(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
        (bits, count, queries), steps = state
        return called_on_host(
            moves.refine, shapes, lattice, bits, count, _crossings(law, queries), spread
        ), steps + 1

    def unfinished(state: tuple[Progress, Array]) -> Array:
        return jnp.any(state[0].queries.widths > 0) & (state[1] < max_steps)

    first = called_on_host(moves.begin, shapes, lattice, masked)
    last, steps = while_loop(unfinished, one_round, (first, jnp.int32(0)), law)
    rest = map(jax.ShapeDtypeStruct, [(n,), (), ()], [dtype, dtype, bool])
    jumps = Jumps(*tables(moves.most_jumps(n), 4), *rest)  # type: ignore[call-arg]
    return called_on_host(moves.finish, jumps, lattice, masked, last.bits, last.count), steps


class _Ties(NamedTuple):
    """Each move's widths times its thresholds sum to 0."""

    law: Marginal
    labels: Array
    widths: Array


def _tangent(point: tuple[Array, Array], ties: _Ties, tangents: _Ties) -> tuple[Array, Array]:
    (masses, thresholds), law, rounding = point, view(ties.law), precision(point[0])

    def summed(values: Array) -> Array:
        return _by_move(ties.widths * values, ties.labels)

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.where(is_positive(bottom), top, 0) / jnp.where(is_positive(bottom), bottom, 1)

    rises = directional(lambda law: view(law).quantile(1 - masses, masses), ties.law, tangents.law)
    falls = jax.jvp(lambda u: view(ties.law).quantile(1 - u, u), (masses,), (-jnp.ones_like(masses),))[1]
    moved = ratio(summed(rises), summed(falls))
    if not law.has_atoms:
        return moved, rises - falls * moved
    # A law between two atoms holds the mass, and its threshold takes up what the others leave.
    near = DEFAULTS[masses.dtype.name].negligible * jnp.minimum(masses, 1 - masses) + rounding * masses
    high, low = (law.quantile(1 - u, u) for u in (masses - near, masses + near))
    between = (high - low > 8 * (near * falls + rounding * jnp.abs(thresholds))).astype(masses.dtype)
    edges = directional(lambda law: law.sf(jax.lax.stop_gradient(high + low) / 2), ties.law, tangents.law)
    moved = jnp.where(summed(between) > 0, ratio(summed(between * edges), summed(between)), moved)
    rises -= falls * moved
    return moved, rises - between * ratio(summed(rises), summed(between))


def differentiable(law: Marginal, jumps: Jumps) -> tuple[Array, Array]:
    """The jumps' masses and thresholds, with derivatives."""
    undecided = (jumps.masses > jnp.finfo(law.dtype).tiny ** 0.3) & (
        jumps.masses < 1 - precision(jumps.masses)
    )
    point = jnp.where(undecided, jumps.masses, 0.5), jumps.thresholds
    moved = implicit(_tangent, point, _Ties(law, jumps.labels, jnp.where(undecided, jumps.widths, 0)))
    return jnp.where(undecided, moved[0], jumps.masses), jnp.where(undecided, moved[1], jumps.thresholds)


def packed(jumps: Jumps) -> Array:
    """What sampling needs, as one vector."""
    ends = jnp.concatenate([jumps.lowest[:, None], jumps.ends], axis=1)
    return jnp.stack([ends, jnp.pad(jumps.masses, ((0, 0), (1, 0)), constant_values=2)]).ravel()


def draw_comonotone(key: PRNGKeyArray, variables: Array, count: int, n: int) -> tuple[Array, Array]:
    """The mass above each cost, which one draw shares, and the point that is best there."""
    ends, masses = variables.reshape(2, n, -1)
    above = jax.random.uniform(key, (count,), ends.dtype) + precision(ends) / 2
    order = jnp.argsort(-masses, axis=1)
    reached = jax.lax.cummax(jnp.take_along_axis(ends, order, 1), axis=1)
    taken = jax.vmap(jnp.searchsorted, (0, None))(-jnp.take_along_axis(masses, order, 1), -above)
    return jnp.broadcast_to(above[:, None], (count, n)), jnp.take_along_axis(reached, taken - 1, 1).T
