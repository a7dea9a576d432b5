"""Three-point estimates as marginals, where a risk takes its time only with some probability."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..marginals import Marginal, Triangular
from ..marginals._contract import Placed, Standard, view

Pair = tuple[Array, Array]


class _OrBelowZero(Standard):
    """`impact` with this probability, and otherwise uniform on [-1, 0]."""

    impact: Placed
    probability: Array

    def support(self) -> tuple[float, Array]:
        return -1.0, self.impact.loc + self.impact.scale

    def inner_point(self) -> float:
        return -0.5

    def mean(self) -> Array:
        return self._mixed(self.impact.mean(), -0.5)

    def _mixed(self, happens: Array, otherwise: ArrayLike) -> Array:
        return self.probability * happens + (1 - self.probability) * otherwise

    def probabilities(self, z: Array) -> Pair:
        (cdf, sf), below = self.impact.probabilities(z), jnp.where(z < 0, -z, 0)
        return self._mixed(cdf, 1 - below), self._mixed(sf, below)

    def pdf(self, z: Array) -> Array:
        return self._mixed(self.impact.pdf(z), (z < 0).astype(z.dtype))

    def losses(self, z: Array) -> Pair:
        excess = self._mixed(self.impact.stop_loss(z), jnp.where(z < 0, z * z / 2, 0))
        return excess + (z - self.mean()), excess

    def inverse(self, p: Array, q: Array) -> Pair:
        # Rounding must not carry the impact's lowest quantiles across the gap in the support.
        happens = (q <= self.probability + 4 * jnp.finfo(q.dtype).eps) & (self.probability > 0)
        mass = jnp.where(happens, self.probability, 1 - self.probability)
        above = jnp.where(q < mass, q / mass, 1)
        z, slope = self.impact.diffuse_quantile(jnp.where(mass == 1, p, 1 - above), above)
        slope = jnp.where(happens, jnp.maximum(slope, jnp.finfo(q.dtype).tiny), 1)
        return jnp.where(happens, z, p / mass - 1), jnp.log(slope / mass)


class _Unclipped(Marginal):
    """A continuous law whose positive part is a risk's duration. Clipping supplies the atom at 0."""

    impact: Triangular
    probability: Array

    def _law(self) -> Placed:
        zero = jnp.zeros_like(self.probability)
        return Placed(zero, zero + 1, _OrBelowZero(view(self.impact).law, self.probability))  # type: ignore[arg-type]

    def _valid(self) -> Array:
        return view(self.impact).valid() & (self.probability >= 0) & (self.probability <= 1)


def with_probability(impact: Triangular, probability: ArrayLike) -> Marginal:
    """`impact`, which must not be negative, with this probability, and otherwise 0."""
    return _Unclipped(impact, jnp.asarray(probability, impact.dtype)).positive_part()


def durations_of(estimates: np.ndarray, probabilities: np.ndarray) -> Marginal:
    """The marginals for rows of low, most likely and high durations, and the chance that each happens."""
    impact = Triangular(*estimates.T)
    return impact if (probabilities == 1).all() else with_probability(impact, probabilities)
