"""An encoding (Theorem 3) in the form that the interior-point method solves."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.systems import System


class Program(eqx.Module):
    """Variables `0 <= x <= 1` with `C x = target`, where `system` holds C.

    The variables `x[priced]` are the masses `u_il = P(x_i >= level_il)` at the flat positions `thresholds`
    of a table of shape `X.shape + (L - 1,)`. The other masses are constants, 0 or 1, in `fixed_masses`.
    The objective is `sum(D * tail(u)) + reward @ x + constant - eps * sum(entropic * x * log(x))`.
    """

    system: System
    target: Any
    start: Any  # feasible, and strictly between the bounds
    reward: Any
    constant: Any
    entropic: Any  # 1 where a variable has entropy, else 0
    held: Any  # True where a variable is held at 0
    thresholds: Any
    fixed_masses: Any
    # The first variables are the entries `sources` of the encoding's y; its other entries keep `anchor`.
    sources: Any
    anchor: Any
    first_priced: int = eqx.field(static=True)
    in_order: bool = eqx.field(static=True, default=False)  # `thresholds` is every position, ascending

    @property
    def priced(self) -> slice:
        return slice(self.first_priced, self.first_priced + len(self.thresholds))

    def astype(self, dtype: Any) -> "Program":
        def cast(leaf: Any) -> Array:
            return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, np.floating) else None)

        return jax.tree.map(cast, self)

    def spread(self, values: Array) -> Array:
        """Values of the priced variables, among zeros for the others."""
        return jnp.pad(values, (self.first_priced, len(self.start) - self.priced.stop))

    def from_table(self, table: Array, stride: int = 1) -> Array:
        """The priced variables' entries of a flat table, in which each entry serves `stride` positions."""
        return table if self.in_order and stride == 1 else table[self.thresholds // stride]

    def into_table(self, table: Array, values: Array) -> Array:
        """A flat table, with `values` at the priced variables' positions."""
        return values if self.in_order else table.at[self.thresholds].set(values)

    def masses(self, variables: Array) -> Array:
        """The flat table of every `u_il`."""
        return self.into_table(jnp.asarray(self.fixed_masses, variables.dtype), variables[self.priced])

    def encoded_point(self, variables: Array) -> Array:
        """The point y of the encoding."""
        return jnp.asarray(self.anchor, variables.dtype).at[self.sources].set(variables[: len(self.sources)])
