"""How the barrier method sees a law: each priced variable is a sum of pieces, tied to it by a price.

A piece is filled to a fraction between 0 and 1. Pieces lie on the first axis and eliminate diagonally, so
the linear system has the size of the encoding whatever the laws are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._numerics.boxes import Box
from ..._numerics.floats import just_below
from ..._numerics.reductions import summed
from ...marginals import Marginal
from ...marginals._contract import view
from ..problem import Objective, precision

_RESOLUTION = 1e3  # floats across a law's spread, below which its mass is too coarse to wait for


class Pieces(NamedTuple):
    filled: Box
    masses: Array
    values: Array  # the marginal value of filling each further
    falls: ArrayLike  # how fast that value falls
    softness: ArrayLike  # the barrier on each, as a multiple of that on the variables
    surplus: ArrayLike  # the mass that the pieces hold beyond their variable's

    @property
    def compliances(self) -> Array:
        return 1 / (self.filled.stiffness + self.falls)


def by_mass(kinds: list[Pieces], quantities: list[Array]) -> Array:
    """For each priced variable, the sum over its pieces of mass times a quantity, given kind by kind."""
    terms = [summed(kind.masses * each) for kind, each in zip(kinds, quantities, strict=True)]
    return sum(terms[1:], terms[0])


def _softness(sizes: Array, share: float) -> Array:
    """Every piece has the same barrier per unit of mass, so a light one stays blurred and blocks no step."""
    return share / jnp.maximum(sizes, jnp.finfo(sizes.dtype).eps)


class Reading(NamedTuple):
    """What a model reads off the laws at an iterate: a quantile, and its slope."""

    values: Array
    slopes: Array


def _capped(values: Array, caps: Array) -> Array:
    return jnp.clip(values, -caps, caps)


class AllPieces(NamedTuple):
    """One piece for each atom, and one for the rest of the law. Exact up to the caps; the fills are state.

    Laws without atoms need no pieces: each price is simply the quantile at its mass.
    """

    objective: Objective
    atoms: tuple[Array, Array] | None  # their values, weighted and capped, and their masses

    @staticmethod
    def of(objective: Objective) -> "AllPieces":
        if not view(objective.law).has_atoms:
            return AllPieces(objective, None)
        values, sizes = (jnp.moveaxis(part, -1, 0) for part in view(objective.law).atoms())
        return AllPieces(objective, (_capped(objective.weights * values, objective.scales.caps), sizes))

    def read(self, above: Array, below: Array) -> Reading:
        law, weights, caps = view(self.objective.law), self.objective.weights, self.objective.scales.caps
        if not law.has_diffuse:
            return Reading(jnp.zeros_like(above), jnp.zeros_like(above))
        values, slopes = (weights * part for part in law.diffuse_quantile(below, above))
        return Reading(_capped(values, caps), jnp.where(jnp.abs(values) < caps, slopes, 0))

    def _kinds(self, reading: Reading) -> list[tuple[Array, Array, ArrayLike, Array]]:
        """The fields of `Pieces` from `masses` to `softness`."""
        kinds: list[tuple[Array, Array, ArrayLike, Array]] = []
        if self.atoms is not None:
            values, sizes = self.atoms
            kinds.append((sizes, values, 0, _softness(sizes, max(1 / len(sizes), 0.1))))
        if self.atoms is not None and view(self.objective.law).has_diffuse:
            rest = view(self.objective.law).diffuse_mass()[None]
            kinds.append((rest, reading.values[None], reading.slopes, _softness(rest, 1)))
        return kinds

    def first_prices(self, reading: Reading) -> Array:
        if self.atoms is None:
            return reading.values
        return jnp.asarray(sum(jnp.sum(sizes * values, 0) for sizes, values, *_ in self._kinds(reading)))

    def first_fills(self, reading: Reading, masses: Array, prices: Array, barrier: Array) -> tuple[Box, ...]:
        return tuple(
            Box.centred(jnp.broadcast_to(masses, values.shape), barrier * softness).absorbing(values - prices)
            for _, values, _, softness in self._kinds(reading)
        )

    def at(
        self, reading: Reading, fills: tuple[Box, ...], masses: Array, prices: Array, barrier: Array
    ) -> list[Pieces]:
        return [Pieces(fill, *kind, 0) for fill, kind in zip(fills, self._kinds(reading), strict=True)]

    def misfit(
        self, reading: Reading, fills: tuple[Box, ...], masses: Array, prices: Array
    ) -> tuple[Array, Array]:
        """What each mass loses at its price, and how far it is from the mass of a continuous law there."""
        law, weights = self.objective.law, self.objective.weights
        losses, drifts = jnp.zeros_like(masses), jnp.zeros_like(masses)
        if self.atoms is not None:
            gains = self.atoms[0] - prices
            losses = jnp.sum(
                self.atoms[1] * jnp.abs(gains) * jnp.where(gains > 0, fills[0].high, fills[0].low), 0
            )
        if view(law).has_diffuse:
            gains, rest = reading.values - prices, view(law).diffuse_mass()
            above, below = (fills[-1].low[0], fills[-1].high[0]) if fills else (masses, 1 - masses)
            room = rest * jnp.where(gains > 0, below, above)
            smooth = (rest == 1) & (self.objective.scales.spreads * weights > 0)
            thresholds = prices / jnp.where(smooth, weights, 1)
            distance = jnp.where(smooth, jnp.abs(law.sf(thresholds) - masses), room)
            losses += jnp.abs(gains) * jnp.minimum(distance, room)
            # A threshold cannot move by less than its own rounding.
            resolved = self.objective.scales.spreads > _RESOLUTION * precision(prices) * jnp.abs(prices)
            drifts = jnp.where(smooth & resolved & (reading.slopes > 0), distance, 0)
        return losses, drifts

    def kinks(self, kinds: list[Pieces]) -> Array | None:
        """The curvature of each mass, if atoms have a part in it."""
        return 1 / by_mass(kinds, [kind.compliances for kind in kinds]) if kinds else None


class NearbyAtoms(NamedTuple):
    """For laws of many atoms: a model of each near its mass, rebuilt at every step in O(log K).

    While the barrier blurs the atoms, or the mass and the price disagree by several, the model is a secant
    of the quantile function. After that it is the exact three atoms around the mass.
    """

    law: Marginal
    weights: Array
    deviation: Array

    @staticmethod
    def of(objective: Objective) -> "NearbyAtoms":
        return NearbyAtoms(
            objective.law, objective.weights, 2 * objective.law.stop_loss(objective.law.mean())
        )

    def _at_mass(self, masses: Array) -> Array:
        masses = jnp.clip(masses, 0, 1)
        return view(self.law).quantile(1 - masses, masses)

    def _threshold(self, reading: Reading, prices: Array) -> Array:
        return jnp.where(
            self.weights > 0, prices / jnp.where(self.weights > 0, self.weights, 1), reading.values
        )

    def read(self, above: Array, below: Array) -> Reading:
        return Reading(self._at_mass(above), jnp.zeros_like(above))

    def first_prices(self, reading: Reading) -> Array:
        return self.weights * reading.values

    def first_fills(self, reading: Reading, masses: Array, prices: Array, barrier: Array) -> tuple[Box, ...]:
        return ()

    def misfit(
        self, reading: Reading, fills: tuple[Box, ...], masses: Array, prices: Array
    ) -> tuple[Array, Array]:
        distance = jnp.abs(self.law.sf(self._threshold(reading, prices)) - masses)
        return distance * jnp.abs(self.weights * reading.values - prices), jnp.zeros_like(masses)

    def kinks(self, kinds: list[Pieces]) -> Array:
        return 1 / by_mass(kinds, [kind.compliances for kind in kinds])

    def at(
        self, reading: Reading, fills: tuple[Box, ...], masses: Array, prices: Array, barrier: Array
    ) -> list[Pieces]:
        law, weights, rounding, atom = self.law, self.weights, precision(masses), reading.values
        top, bottom, wanted = law.sf(jnp.stack([atom, just_below(atom), self._threshold(reading, prices)]))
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
        secant = ~exact & (jnp.arange(3) == 1)[:, None, None]
        return [
            atoms._replace(
                masses=jnp.where(secant, 1, atoms.masses),
                values=jnp.where(secant, weights * blurred, values),
                falls=jnp.where(atoms.masses > 0, 0, fall),
            )
        ]


Model = AllPieces | NearbyAtoms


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
