"""Nests: persistence on a tree, with one coordinate for each nest and one for each alternative.

With the nest's scale s, an alternative has `s` times the noise and its nest `1 - s` times. If the nest's own
noise must exceed `z`, and `t` is the threshold between nests, then

    P(alternative j) = sf((t - (1 - s) z - v_j) / s),      P(nest) = sf(z) = the sum of its alternatives'.

Exponential noise gives the nested logit, in closed form. Other families solve for each `z` inside a search
for `t`, which has the two-sided equation of a plain choice. Both are smooth at `s = 1`, which is no nest.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from mdmjax._numerics.floats import is_positive
from mdmjax._numerics.implicit import directional, implicit
from mdmjax._numerics.reductions import highest, summed
from mdmjax._numerics.root import bracketed_newton
from mdmjax._solvers.threshold.balance import log_gap_of, log_sum, spread, with_slope
from mdmjax._solvers.threshold.shares import log_shares
from mdmjax.choice._labels import Label, specific_name
from mdmjax.choice._models.interface import (
    Block,
    ByType,
    Parameter,
    Setting,
    Sizes,
    Substitution,
    Vector,
)
from mdmjax.choice._shards import AnyArray
from mdmjax.marginals import Marginal
from mdmjax.marginals._contract import astype, reshaped, view

_FIRST_SCALE = 0.75
_LONE_SCALE = 0.5  # of an alternative in no nest, for which every scale gives the same
_SOLVED_ULPS = 16
ByNest = Float[Array, "m r n"]


class _Tree(NamedTuple):
    utilities: ByType
    scales: Float[Array, "m 1 1"]
    noise: Marginal
    nest: Int[Array, " j"]
    available: Bool[Array, "j 1 n"]

    def highest(self, values: ByType) -> ByNest:
        return jax.ops.segment_max(
            jnp.where(self.available, stop_gradient(values), -jnp.inf), self.nest, len(self.scales)
        )

    def log_sums(self, logs: ByType) -> ByNest:
        """Each nest's log-sum-exp; -inf, with derivative 0, for an empty one."""
        top = self.highest(logs)
        empty = top == -jnp.inf
        terms = jnp.exp(jnp.where(self.available, logs, -jnp.inf) - jnp.where(empty, 0, top)[self.nest])
        return top + jnp.log(jnp.where(empty, 1, jax.ops.segment_sum(terms, self.nest, len(self.scales))))

    def log_masses(self, t: Array, z: ByNest) -> ByType:
        points = ((spread(t, len(z)) - (1 - self.scales) * z)[self.nest] - self.utilities) / self.scales[
            self.nest
        ]
        return jnp.where(self.available, view(self.noise).log_sf(points), -jnp.inf)

    def excess(self, t: Array, z: ByNest) -> ByNest:
        """The logarithm of what a nest's alternatives take over what the nest has. It rises with z."""
        taken, own = self.log_sums(self.log_masses(t, z)), view(self.noise).log_sf(z)
        gone = taken == -jnp.inf
        return jnp.where(gone & (own == -jnp.inf), 0, taken - jnp.where(gone, 0, own))

    def slopes(self, t: Array, z: ByNest) -> tuple[ByNest, ByNest, ByNest]:
        """The excess, and its slopes in t and in z."""
        excess, along = jax.linearize(self.excess, t, z)
        return excess, along(jnp.ones_like(t), jnp.zeros_like(z)), along(jnp.zeros_like(t), jnp.ones_like(z))


def _search(tree: _Tree, best: ByNest, favourite: Array) -> tuple[Array, ByNest, Array]:
    """t, z, and where the favourite nest takes everything whatever the utilities."""
    eps, laws = jnp.finfo(best.dtype).eps, view(tree.noise)
    levels = jnp.array([0.25, 0.5, 1 - 0.5 / len(tree.nest)], best.dtype)[:, None, None]
    quartile, median, ceiling = laws.quantile(levels, 1 - levels)[:, 0, 0]
    offered = best > -jnp.inf
    rivals = offered & ~favourite
    lone = ~rivals.any(axis=0)

    def nests_at(t: Array) -> ByNest:
        # A nest takes at least what its best alternative would alone.
        alone = jnp.where(offered & ~lone, t - best, median)
        low = jnp.minimum(median, (alone - tree.scales * ceiling) / jnp.maximum(1 - tree.scales, eps))

        def residual(z: ByNest) -> tuple[Array, Array]:
            excess, slope = with_slope(lambda z: tree.excess(t, z), z)
            size = 1 + jnp.abs(jnp.nan_to_num(laws.log_sf(z), neginf=0))
            return jnp.where(offered & ~lone, -excess / size, 0), -slope / size

        return bracketed_newton(
            residual, alone, jnp.minimum(low, alone), alone, tolerance=_SOLVED_ULPS * eps
        ).point

    def residual(t: Array) -> tuple[Array, Array]:
        z = nests_at(t)
        excess, in_t, in_z = tree.slopes(t, z)
        moves = jnp.where(in_z > 0, -in_t / in_z, 0)

        def sides(z: ByNest) -> tuple[Array, Array]:
            own = view(-tree.noise).log_sf(-summed(jnp.where(favourite, z, 0))[None])[0]
            return log_sum(jnp.where(rivals, laws.log_sf(z), -jnp.inf)), own

        (rest, own), (rest_slope, own_slope) = jax.jvp(sides, (z,), (moves,))
        value, slope = log_gap_of((rest, rest_slope), (own, own_slope))
        # With one nest on offer, its z rests at the median and t makes its alternatives sum to 1.
        taken = summed(jnp.where(favourite, excess + laws.log_sf(z), 0))
        return jnp.where(lone, taken, value), jnp.where(lone, summed(jnp.where(favourite, in_t, 0)), slope)

    second = highest(jnp.where(rivals, best, -jnp.inf))
    worst = -highest(jnp.where(tree.available, -tree.utilities, -jnp.inf))
    low = jnp.where(lone, worst, second) + quartile
    guess = jnp.where(lone, 0, 0.5 * second) + median
    root = bracketed_newton(residual, guess, low, ceiling + 0 * low, tolerance=4 * _SOLVED_ULPS * eps)
    return root.point, nests_at(root.point), lone


def _tangent(
    point: tuple[Array, ByNest], parameters: tuple[_Tree, Array, Array], tangents: tuple
) -> tuple[Array, ByNest]:
    """Each nest's excess stays at 0, and so does the sum of the nests' masses."""
    (t, z), (tree, favourite, lone) = point, parameters
    excess, in_t, in_z = tree.slopes(t, z)
    drifts = directional(lambda tree: tree.excess(t, z), tree, tangents[0])
    log_densities = view(tree.noise).log_pdf(z)
    live = jnp.isfinite(excess) & is_positive(in_z) & (log_densities > -jnp.inf)
    pinned = lone | ~(live & favourite).any(axis=0)
    log_densities = jnp.where(live, log_densities, -jnp.inf)
    top = highest(stop_gradient(log_densities))
    per_z = jnp.where(live, 1 / jnp.where(live, in_z, 1), 0)
    weights = jnp.where(pinned, favourite, jnp.exp(log_densities - jnp.where(top > -jnp.inf, top, 0)) * per_z)
    slope = summed(weights * in_t)
    falls = is_positive(-slope)
    move = jnp.where(falls, -summed(weights * drifts) / jnp.where(falls, slope, 1), 0)
    return move, jnp.where(pinned & favourite, 0, -(drifts + in_t * spread(move, len(z))) * per_z)


class Nests(Substitution):
    """Its own parameters are the named nests' scales. Every other alternative is a nest by itself."""

    noise: Marginal
    nest: Int[AnyArray, " j"]
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, setting: Setting, alternatives: tuple[Label, ...]) -> Self:
        nests = setting.specification.nests
        places = {str(label): place for place, (_, labels) in enumerate(nests) for label in labels}
        alone = [str(label) for label in alternatives if str(label) not in places]
        places |= {label: len(nests) + place for place, label in enumerate(alone)}
        return cls(
            setting.noise, np.array([places[str(label)] for label in alternatives]), len(nests) + len(alone)
        )

    @classmethod
    def parameters(cls, setting: Setting, sizes: Sizes) -> list[Parameter]:
        names = (specific_name("nest", name) for name, _ in setting.specification.nests)
        return [Parameter(name, _FIRST_SCALE, positive=True, upper=1.0, null=1.0) for name in names]

    def _tree(self, own: Vector, utilities: ByType, block: Block) -> _Tree:
        scales = jnp.pad(own, (0, self.count - len(own)), constant_values=_LONE_SCALE)[:, None, None]
        noise = reshaped(astype(self.noise, own.dtype), (1, 1, 1))
        return _Tree(utilities, scales, noise, jnp.asarray(self.nest), block.available[:, None])

    def log_probabilities(self, own: Vector, utilities: ByType, block: Block) -> ByType:
        tree = self._tree(own, utilities, block)
        best = tree.highest(utilities)
        top, offered = highest(best), best > -jnp.inf
        tree = tree._replace(utilities=jnp.where(tree.available, utilities - top, 0))
        if (exponential := view(tree.noise).exponential()) is not None:
            widths = exponential[1] * tree.scales
            logits = tree.utilities / widths[tree.nest]
            sums = jnp.where(offered, tree.log_sums(logits), 0)
            between = log_shares(widths * sums, tree.noise, offered)
            return jnp.where(tree.available, logits + (between - sums)[tree.nest], -jnp.inf)
        favourite = jnp.arange(self.count)[:, None, None] == best.argmax(axis=0)
        t, z, lone = _search(stop_gradient(tree), best - top, favourite)
        logs = tree.log_masses(*implicit(_tangent, (t, z), (tree, favourite, lone)))
        return jnp.where(tree.available & (tree.available.sum(axis=0) == 1), 0, logs)

    def expected_noise(self, own: Vector, probabilities: ByType, block: Block) -> Array:
        tree = self._tree(own, probabilities, block)
        masses, tail = jax.ops.segment_sum(probabilities, tree.nest, self.count), view(tree.noise).tail
        return summed(tree.scales[tree.nest] * tail(probabilities)) + summed((1 - tree.scales) * tail(masses))
