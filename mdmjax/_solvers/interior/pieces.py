"""How the barrier method sees a law: each priced variable is a sum of pieces, tied to it by a price.

A piece is filled to a fraction between 0 and 1. Pieces lie on the first axis and eliminate diagonally, so
the linear system has the size of the encoding whatever the laws are.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.boxes import Box
from ..._numerics.floats import just_below
from ...marginals import Marginal
from ...marginals._contract import view


class Pieces(NamedTuple):
    filled: Box
    masses: Array
    values: Array  # the marginal value of filling each further
    falls: Any  # how fast that value falls
    softness: Any  # the barrier on each, as a multiple of that on the variables
    surplus: Any  # the mass that the pieces hold beyond their variable's

    @property
    def compliances(self) -> Array:
        return 1 / (self.filled.stiffness + self.falls)


def by_mass(kinds: list[Pieces], quantities: list[Array]) -> Array:
    """For each priced variable, the sum over its pieces of mass times a quantity, given kind by kind."""
    terms = [jnp.sum(kind.masses * each, axis=0) for kind, each in zip(kinds, quantities, strict=True)]
    return sum(terms[1:], terms[0])


def _softness(sizes: Array, share: float) -> Array:
    """Every piece has the same barrier per unit of mass, so a light one stays blurred and blocks no step."""
    return share / jnp.maximum(sizes, jnp.finfo(sizes.dtype).eps)


class AllPieces(NamedTuple):
    """One piece for each atom, and one for the rest of the law. Exact, and the fills are state."""

    law: Marginal
    weights: Array

    def first(self, masses: Array, barrier: Array) -> tuple[tuple[Box, ...], Array]:
        """The fills at the start, and the prices that suit them."""
        counts = [view(self.law).atoms()[0].shape[-1]] * view(self.law).has_atoms + [1] * view(
            self.law
        ).has_diffuse
        fills = tuple(
            Box.centred(jnp.broadcast_to(masses, (count, len(masses))), barrier) for count in counts
        )
        kinds = self.at(fills, masses, masses, barrier)
        prices = by_mass(kinds, [kind.values for kind in kinds])
        centred = (Box.centred(kind.filled.low, barrier * kind.softness) for kind in kinds)
        return tuple(
            box.absorbing(kind.values - prices) for box, kind in zip(centred, kinds, strict=True)
        ), prices

    def at(self, fills: tuple[Box, ...], masses: Array, prices: Array, barrier: Array) -> list[Pieces]:
        kinds = []
        if view(self.law).has_atoms:
            values, sizes = (part.T for part in view(self.law).atoms())
            share = max(1 / len(sizes), 0.1)
            kinds.append(Pieces(fills[0], sizes, self.weights * values, 0, _softness(sizes, share), 0))
        if view(self.law).has_diffuse:
            values, slopes = view(self.law).diffuse_quantile(fills[-1].high, fills[-1].low)
            rest = view(self.law).diffuse_mass()[None]
            falls = self.weights * slopes
            kinds.append(Pieces(fills[-1], rest, self.weights * values, falls, _softness(rest, 1), 0))
        return kinds


class NearbyAtoms(NamedTuple):
    """For laws of many atoms: a model of each near its mass, rebuilt at every step in O(log K).

    While the barrier blurs the atoms, or the mass and the price disagree by several, the model is a secant
    of the quantile function. After that it is the exact three atoms around the mass.
    """

    law: Marginal
    weights: Array
    deviation: Array

    def first(self, masses: Array, barrier: Array) -> tuple[tuple[Box, ...], Array]:
        return (), self.weights * self._at_mass(masses)

    def _at_mass(self, masses: Array) -> Array:
        masses = jnp.clip(masses, 0, 1)
        return view(self.law).quantile(1 - masses, masses)

    def at(self, fills: tuple[Box, ...], masses: Array, prices: Array, barrier: Array) -> list[Pieces]:
        law, weights, rounding = self.law, self.weights, jnp.finfo(masses.dtype).eps
        atom = self._at_mass(masses)
        threshold = jnp.where(weights > 0, prices / jnp.where(weights > 0, weights, 1), atom)
        top, bottom, wanted = law.sf(jnp.stack([atom, just_below(atom), threshold]))
        blur = 0.3 * jnp.sqrt(barrier / (weights * self.deviation + barrier))
        radius = jnp.abs(masses - wanted) / 2 + (bottom - top) + blur
        near, far = jnp.maximum(masses - radius, 0), jnp.minimum(masses + radius, 1)
        probes = jnp.stack([top * (1 - 4 * rounding), bottom * (1 + 4 * rounding), near, far])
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
        blurred = jnp.where(half > rounding**0.5, (tails[1] - tails[0]) / (2 * half), atom)
        fall = weights * (near_value - far_value) / (far - near) + barrier
        secant = ~exact & (jnp.arange(3) == 1)[:, None]
        return [
            atoms._replace(
                masses=jnp.where(secant, 1, atoms.masses),
                values=jnp.where(secant, weights * blurred, values),
                falls=jnp.where(atoms.masses > 0, 0, fall),
            )
        ]


def _three_atoms(
    edges: Array, values: Array, masses: Array, prices: Array, barrier: Array, blur: Array, used: Array
) -> Pieces:
    """Fills and multipliers that suit the masses and prices, no nearer a bound than the barrier allows."""
    sizes = jnp.where(used, jnp.diff(edges, axis=0), 0)
    softness = jnp.where(sizes > 0, _softness(sizes, 1), 0)
    own, gains = barrier * softness, values - prices
    central = 2 * own / (jnp.abs(gains) + 2 * own + jnp.sqrt(gains**2 + 4 * own**2))
    margin = jnp.where(sizes > 0, jnp.minimum(central, blur), 0.5)

    # The middle atom makes up what the margins of the other two add, as far as its own margin lets it.
    rest, size = masses + sizes[0] * margin[0] - sizes[2] * margin[2], edges[2] - edges[1]
    low, high = (
        jnp.clip(part / size, margin[1], 1 - margin[1]) for part in (rest - edges[1], edges[2] - rest)
    )
    surplus = jnp.where(low < high, edges[1] + size * low, edges[2] - size * high) - rest
    surplus = jnp.where(used & (jnp.abs(surplus) > 2 * jnp.finfo(masses.dtype).eps * masses), surplus, 0)
    low, high = jnp.stack([1 - margin[0], low, margin[2]]), jnp.stack([margin[0], high, 1 - margin[2]])

    below, above = jnp.maximum(-gains, 0), jnp.maximum(gains, 0)
    common = jnp.maximum(jnp.maximum(own / low - below, own / high - above), own)
    filled = Box(low, high, jnp.where(sizes > 0, below + common, 0), jnp.where(sizes > 0, above + common, 0))
    return Pieces(filled, sizes, values, 0, softness, surplus)
