"""The best mixture of a few known points, by the barrier method. Arrays here are those of one problem.

The unknowns are the points' weights, and how far each piece of each law is filled: one piece for each atom,
and one for the rest. Prices tie the two together. All else eliminates, which leaves an n x n system.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax.kernels import materialized
from ..._numerics.barrier import Pair, mean_product, predictor_corrector
from ..._numerics.boxes import Box
from ..._numerics.dense import matmul
from ..._numerics.gram import dense_factor, dense_solve
from ...marginals._contract import view
from ..pieces import Piecewise, capped
from .queries import Flag, Scalar, Vector

Points = Float[Array, "slots n"]
Weights = Float[Array, " slots"]
Marks = Bool[Array, " n"]

_LAG = 0.1  # the barrier stays above this share of the part of the gap that it does not explain
_TIED = 1e-3  # in units: the barrier holds a tied atom more weakly than this
_RARE = 1e-3  # a mass whose price the barrier may have pushed far
_PUSH = 16  # barriers: up to this, a mass times its excess price is put down to the barrier
_DAMPING = 3e-13  # in units: proximal curvature, which bounds the range of the system's terms


class Laws(NamedTuple):
    """The laws, with values in multiples of `unit` and within `caps` of 0."""

    piecewise: Piecewise
    eps: Scalar | None
    unit: Scalar
    caps: Vector

    @property
    def sizes(self) -> Float[Array, "pieces n"]:
        return self.piecewise.sizes

    def uncapped(self, fills: Box) -> tuple[Array, Array]:
        values, falls = self.piecewise.values(self.piecewise.diffuse(fills))
        return values / self.unit, falls / self.unit

    def read(self, fills: Box) -> tuple[Array, Array]:
        return capped(*self.uncapped(fills), self.caps)

    def masses(self, fills: Box) -> Vector:
        return jnp.sum(self.sizes * fills.low, axis=0)

    def snapped(self, fills: Box, prices: Vector) -> Vector:
        """An atom that is partly filled ties with its price, and an oracle should see that tie exactly."""
        if self.piecewise.atoms is None:
            return prices
        count = len(self.piecewise.atoms)
        values, stiffness = (
            self.read(fills)[0][:count],
            jnp.where(self.sizes > 0, fills.stiffness, jnp.inf)[:count],
        )
        atoms = jnp.take_along_axis(values, jnp.argmin(stiffness, axis=0)[None], axis=0)[0]
        tied = (stiffness.min(axis=0) < _TIED) & (self.eps is None or self.eps == 0)
        return jnp.where(tied, atoms, prices)

    def relieved(self, fills: Box, prices: Vector, barrier: Scalar) -> Vector:
        """Without the barrier's push on masses near 0 or 1, which would only draw worthless points."""
        low, high = (jnp.sum(self.sizes * part, axis=0) for part in (fills.low, fills.high))
        own = view(self.piecewise.law).quantile(jnp.minimum(high, 1), jnp.minimum(low, 1)) / self.unit
        own = jnp.clip(own, -self.caps, self.caps) - self.entropy_costs(fills)
        push = jnp.where(low < high, low, -high) * (prices - own)
        return jnp.where(
            (push > 0) & (push < _PUSH * barrier) & (jnp.minimum(low, high) < _RARE), own, prices
        )

    def entropy_costs(self, fills: Box) -> Vector | float:
        """By how much a law's threshold exceeds its price."""
        return 0.0 if self.eps is None else self.eps / self.unit * (1 + jnp.log(self.masses(fills)))


class Mixture(NamedTuple):
    weights: Weights
    slacks: Weights  # how much less each point earns than the best; 0 marks an empty slot
    fills: Box
    prices: Vector

    def pairs(self, used: Array, moving: Marks, softness: Array) -> list[Pair]:
        share = moving.astype(softness.dtype) / len(softness)
        return [Pair(self.weights, self.slacks, used.astype(share.dtype)), self.fills.pair(share, softness)]

    def barrier(self, laws: Laws, moving: Marks) -> Scalar:
        return mean_product(self.pairs(self.slacks > 0, moving, laws.piecewise.softness))


class Metric(NamedTuple):
    """How the prices would give way to weight on a new point."""

    factor: PyTree
    centre: Vector
    give: Scalar  # of the level that the points earn


def masses_of(points: Points, weights: Weights) -> tuple[Vector, Vector]:
    """The mean point and its complement, each accurate where it is small."""
    low, high = matmul(weights, points), matmul(weights, 1 - points)
    return low / (low + high), high / (low + high)


def rare_shares(points: Points, weights: Weights, moving: Marks) -> Points:
    """Each point's share of each coordinate's rarer event."""
    low, high = masses_of(points, weights)
    shares = jnp.where(low < high, points / low, (1 - points) / high) * weights[:, None]
    return jnp.where(moving & (shares > 0), shares, 0)


def main_carriers(shares: Points) -> Bool[Array, " slots"]:
    return jnp.any((jnp.arange(len(shares))[:, None] == jnp.argmax(shares, axis=0)) & (shares > 0), axis=1)


def with_fresh_fills(
    laws: Laws, points: Points, mixture: Mixture, fresh: Marks, thinned: Marks, barrier: Scalar
) -> Mixture:
    """Set these coordinates to the masses that the points give them. `thinned` ones stay on the barrier."""
    chosen = fresh | thinned
    shape, own = mixture.fills.low.shape, barrier * laws.piecewise.softness
    low, high = (
        jnp.broadcast_to(jnp.where(chosen, x, 0.5), shape) for x in masses_of(points, mixture.weights)
    )
    fills = Box.centred(low, own, high)
    values = laws.read(fills)[0] - laws.entropy_costs(fills)
    fills = fills.absorbing(jnp.where(fresh, values - mixture.prices, 0))
    return mixture._replace(fills=jax.tree.map(lambda a, b: jnp.where(chosen, a, b), fills, mixture.fills))


def _unexplained(laws: Laws, fills: Box, gains: Array, thresholds: Vector, moving: Marks) -> Scalar:
    """How much more the diffuse pieces lose at their thresholds than the barrier accounts for."""
    if not view(laws.piecewise.law).has_diffuse:
        return jnp.zeros_like(laws.unit)
    size, room = laws.sizes[-1], jnp.where(gains[-1] > 0, fills.high[-1], fills.low[-1])
    distance = jnp.abs(laws.piecewise.law.sf(thresholds * laws.unit) - laws.masses(fills))
    losses = jnp.abs(gains[-1]) * jnp.minimum(distance, size * room) - size * fills.slackness[-1]
    return jnp.maximum(jnp.sum(jnp.where(moving, losses, 0)), 0)


def advance(
    laws: Laws, points: Points, mixture: Mixture, moving: Marks, outside: Scalar, jitter: Scalar
) -> tuple[Mixture, Metric, Flag]:
    """One step, and whether its linear algebra held. Points not yet known may earn `outside` more."""
    (weights, slacks, fills, prices), sizes, softness = mixture, laws.sizes, laws.piecewise.softness
    used = slacks > 0
    safe = jnp.where(used, weights, 1)

    values, falls = laws.read(fills)
    thresholds, masses = prices + laws.entropy_costs(fills), laws.masses(fills)
    compliances = 1 / (fills.stiffness + falls + _DAMPING)
    give = jnp.sum(sizes * compliances, axis=0)
    curvature = 0 if laws.eps is None else laws.eps / laws.unit / masses
    shrink = 1 / (1 + give * curvature)

    # Measured from the nearest corner, a mass near 1 is as accurate as one near 0.
    corner = masses > 0.5
    offsets = jnp.where(moving, points - corner, 0)
    residual = matmul(weights, offsets) - jnp.where(corner, -jnp.sum(sizes * fills.high, axis=0), masses)
    ease = jnp.where(used, 1 / (slacks / safe + used.sum().astype(safe.dtype) * _DAMPING), 0)
    centre = matmul(ease, offsets) / ease.sum()
    offsets -= centre
    scaled = offsets * jnp.sqrt(ease)[:, None]
    matrix = matmul(materialized(scaled.T), scaled)  # a batch of products is slow with a transposed side
    factor = dense_factor(matrix + jnp.diag(jnp.where(moving, give * shrink, 1)), jitter)
    earnings = matmul(offsets, prices)

    def newton(aims: list[Array]) -> tuple[Mixture, Flag]:
        forces = values - thresholds + fills.push(aims[1])
        drift = jnp.sum(sizes * compliances * forces, axis=0)
        pulls = earnings + aims[0] / safe
        pulls -= jnp.sum(ease * pulls) / ease.sum()
        rise = dense_solve(
            factor, jnp.where(moving, drift * shrink - residual - matmul(ease * pulls, offsets), 0)
        )
        shifts = ease * (pulls + matmul(offsets, rise))
        eased = jnp.where(used, (aims[0] - slacks * shifts) / safe - slacks, 0)
        lifted = rise + curvature * shrink * (drift - give * rise)
        filled = fills.direction(compliances * (forces - lifted), aims[1])
        return Mixture(
            shifts, eased, jax.tree.map(lambda x: jnp.where(moving, x, 0), filled), rise
        ), jnp.isfinite(rise.sum())

    unexplained = outside + _unexplained(laws, fills, values - thresholds, thresholds, moving)
    mixture, sound = predictor_corrector(
        mixture, lambda point: point.pairs(used, moving, softness), newton, _LAG * unexplained
    )
    metric = Metric(factor, jnp.where(moving, corner + centre, 0), 1 / ease.sum())
    return mixture._replace(weights=mixture.weights / mixture.weights.sum()), metric, jnp.asarray(sound)
