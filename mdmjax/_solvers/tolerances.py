"""What "converged" means: three tests, and every tolerance that they use."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from ..polytopes.encoding.program import Row

ROUNDING = float(np.finfo(np.float64).eps)  # of the sums in a search and in the certificate


def sum_rounding(undecided: Array, terms: Array) -> Array:
    """A bound on the rounding of a sum of masses that are `undecided` from 0 or 1, in all."""
    return jnp.minimum(undecided, 4 * ROUNDING * (terms + undecided))


class Defaults(NamedTuple):
    # The duality gap, relative to the spread of the undecided costs. It is the default `tol`: about the root
    # of the precision, which a gap that is quadratic in the errors reaches with room to spare.
    gap: float
    # The primal residual, in units of probability. It is a few hundred roundings of a sum of masses.
    residual: float
    # A mass this close to 0, 1 or the edge of an atom is put there, or a cost of -1e30 could never be left
    # out exactly. Several such moves in one constraint must still pass the residual test.
    negligible: float
    # Plain costs have no spread, so their gap is relative to this share of a typical cost. With the default
    # `tol` that is below their last digit, since nothing says which of their digits matter.
    plain_spread: float
    # The last barrier, relative to the least curvature and to `tol`. It then shows which bounds hold,
    # for all masses that are large enough to matter to a derivative.
    barrier: float


DEFAULTS = {
    "float32": Defaults(gap=1e-4, residual=5e-5, negligible=1e-6, plain_spread=1e-6, barrier=1e-4),
    "float64": Defaults(gap=1e-8, residual=2e-10, negligible=2e-12, plain_spread=1e-13, barrier=1e-2),
}


class Tolerances(eqx.Module):
    """For a batch whose caller works in `dtype`."""

    gap: Row
    dtype: np.dtype = eqx.field(static=True)

    @staticmethod
    def of(tol: Row, dtype: DTypeLike) -> "Tolerances":
        """The laws themselves are rounded to `dtype`, so no lower `tol` could be met."""
        return Tolerances(jnp.maximum(tol.astype(jnp.float64), 16 * np.finfo(dtype).eps), np.dtype(dtype))

    @property
    def precision(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def residual(self) -> Row:
        """It loosens with `tol`, up to the most that the lower bound can price."""
        return jnp.clip(self.gap / 50, DEFAULTS[self.dtype.name].residual, DEFAULTS["float32"].residual)

    @property
    def negligible(self) -> float:
        return DEFAULTS[self.dtype.name].negligible

    @property
    def plain_spread(self) -> float:
        return DEFAULTS[self.dtype.name].plain_spread

    @property
    def barrier(self) -> Row:
        return DEFAULTS[self.dtype.name].barrier * self.gap

    @property
    def stationarity(self) -> Row:
        """The error of a continuous law's mass. The gap is quadratic in it; the 5 leaves room for sums."""
        return jnp.sqrt(self.gap) / 5

    @property
    def aim(self) -> Row:
        """The share of a tolerance that a search aims for, so that derivatives are accurate too."""
        return jnp.minimum(10 * jnp.sqrt(self.gap), 0.1)
