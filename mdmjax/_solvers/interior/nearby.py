"""For laws of many atoms: a model of each near its mass, rebuilt at every step in O(log K).

While the barrier blurs the atoms, or the mass and the price disagree by several, the model is a secant of the
quantile function. After that it is the exact three atoms around the mass. Its steps cost far less than those
of the exact model, but nothing proves that they converge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.boxes import Box
from ..._numerics.floats import just_below
from ...marginals import Marginal
from ...marginals._contract import view
from ..tolerances import ROUNDING
from .model import Losses, Pieces, Reading
from .objective import Objective


class Nearby(NamedTuple):
    law: Marginal
    weights: Array
    deviation: Array

    @staticmethod
    def of(objective: Objective) -> "Nearby":
        return Nearby(objective.law, objective.weights, 2 * objective.law.stop_loss(objective.law.mean()))

    def _at_mass(self, masses: Array) -> Array:
        masses = jnp.clip(masses, 0, 1)
        return view(self.law).quantile(1 - masses, masses)

    def _threshold(self, atom: Array, prices: Array) -> Array:
        return jnp.where(self.weights > 0, prices / jnp.where(self.weights > 0, self.weights, 1), atom)

    def start(self, masses: Box) -> tuple[Reading, Array]:
        return self.read(masses, None), self.weights * self._at_mass(masses.low)

    def first_fills(self, reading: Reading, masses: Array, prices: Array, barrier: Array) -> None:
        return None

    def read(self, masses: Box, fills: Box | None) -> Reading:
        return self._at_mass(masses.low), jnp.zeros_like(masses.low)

    def losses(self, reading: Reading, fills: Box | None, masses: Box, prices: Array) -> Losses:
        assert reading is not None
        distances = jnp.abs(self.law.sf(self._threshold(reading[0], prices)) - masses.low)
        return Losses(
            jnp.abs(self.weights * reading[0] - prices)[None], distances[None], jnp.zeros_like(prices)
        )

    def pieces(
        self, reading: Reading, fills: Box | None, masses: Array, prices: Array, barrier: Array
    ) -> Pieces:
        assert reading is not None
        law, weights, atom = self.law, self.weights, reading[0]
        top, bottom, wanted = law.sf(jnp.stack([atom, just_below(atom), self._threshold(atom, prices)]))
        blur = 0.3 * jnp.sqrt(barrier / (weights * self.deviation + barrier))
        radius = jnp.abs(masses - wanted) / 2 + (bottom - top) + blur
        near, far = jnp.maximum(masses - radius, 0), jnp.minimum(masses + radius, 1)
        probes = jnp.stack([top * (1 - 4 * ROUNDING), bottom * (1 + 4 * ROUNDING), near, far])
        higher, lower, near_value, far_value = self._at_mass(probes)
        first, last = law.sf(jnp.stack([higher, just_below(lower)]))

        area = weights * (last - first) * (higher - lower) / 6
        exact = (wanted >= first) & (wanted <= last) & ((10 * barrier < area) | (area <= 0))
        edges, values = jnp.stack([first, top, bottom, last]), weights * jnp.stack([higher, atom, lower])
        atoms = _three_atoms(
            edges, values, masses, prices, barrier, jnp.sqrt(barrier / (area + barrier)), exact
        )

        half = jnp.minimum(blur, jnp.minimum(masses, 1 - masses))
        tails = law.tail(jnp.stack([masses - half, masses + half]))
        blurred = jnp.where(half > ROUNDING**0.5, (tails[1] - tails[0]) / (2 * half), atom)
        fall = weights * (near_value - far_value) / (far - near) + barrier
        secant = ~exact & (jnp.arange(3) == 1)[:, None, None]
        return atoms._replace(
            sizes=jnp.where(secant, 1, atoms.sizes),
            values=jnp.where(secant, weights * blurred, values),
            falls=jnp.where(atoms.sizes > 0, 0, fall),
        )


def _three_atoms(
    edges: Array, values: Array, masses: Array, prices: Array, barrier: Array, blur: Array, used: Array
) -> Pieces:
    """Fills and multipliers that suit the masses and prices, no nearer a bound than the barrier allows."""
    sizes = jnp.where(used, jnp.diff(edges, axis=0), 0)
    softness = jnp.where(sizes > 0, 1 / jnp.maximum(sizes, ROUNDING), 0)
    own, gains = barrier * softness, values - prices
    central = 2 * own / (jnp.abs(gains) + 2 * own + jnp.sqrt(gains**2 + 4 * own**2))
    margin = jnp.where(sizes > 0, jnp.minimum(central, blur), 0.5)

    # The middle atom makes up what the margins of the other two add, as far as its own margin lets it.
    rest, size = masses + sizes[0] * margin[0] - sizes[2] * margin[2], edges[2] - edges[1]
    low, high = (
        jnp.clip(part / size, margin[1], 1 - margin[1]) for part in (rest - edges[1], edges[2] - rest)
    )
    surplus = jnp.where(low < high, edges[1] + size * low, edges[2] - size * high) - rest
    surplus = jnp.where(used & (jnp.abs(surplus) > 2 * ROUNDING * masses), surplus, 0)
    low, high = jnp.stack([1 - margin[0], low, margin[2]]), jnp.stack([margin[0], high, 1 - margin[2]])

    below, above = jnp.maximum(-gains, 0), jnp.maximum(gains, 0)
    common = jnp.maximum(jnp.maximum(own / low - below, own / high - above), own)
    fills = Box(jnp.stack([low, high]), jnp.where(sizes > 0, jnp.stack([below, above]) + common, 0))
    return Pieces(fills, sizes, values, jnp.zeros_like(values), softness, surplus)
