"""0/1 flows on any directed graph. Each problem may have its own graph and its own supply."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._jax.loops import absorbing_vmap
from .._jax.modes import standard_modes
from .._numerics.arguments import Domain, checked, traced
from .._numerics.arrays import Numbers, concrete
from .._numerics.decomposition import draw_vertices, steep_cost
from .balances import Balances, analysed
from .base import Polytope, Structure, binary_levels, binary_table, entropy_bound
from .best.augmenting import best_flow, changeable
from .encoding.presolve import check_size
from .encoding.program import Program
from .traced_graphs import node_pairs

MAX_ARCS = 100_000
MAX_SAMPLED_ARCS = 5_000
_WHOLE = Domain(lambda x: (abs(x) < math.inf) & (x == np.floor(x)), "an integer")


@absorbing_vmap
def _explored(arcs: Array, supply: Int[Array, "nodes batch"]) -> tuple[Array, Array, Array]:
    """Whether there is a flow; one, or else none at all; and the arcs on which other flows differ."""
    used, feasible = best_flow(arcs, supply, jnp.full((len(arcs), supply.shape[1]), -1, jnp.float32))
    return feasible, used & feasible, changeable(arcs, used & feasible, len(supply))


@jax.jit
def _analysed(arcs: Array, supply: Array, valid: Array) -> tuple[Array, Array, Array, Array]:
    whole = jnp.clip(jnp.nan_to_num(supply), -2 * MAX_ARCS, 2 * MAX_ARCS).astype(jnp.int32)
    # Bad traced data become a supply that cannot balance.
    whole = jnp.where(valid & jnp.all(whole.astype(supply.dtype) == supply), whole, 1)
    feasible, corner, free = (part[..., 0] for part in _explored(arcs, whole[:, None]))
    return jnp.where(feasible, whole, 0), feasible, corner, free


class Flows(Polytope):
    """The 0/1 flows on a directed graph, with one coordinate per arc `(tail, head)`. It may have cycles.

    What leaves node v, less what enters it, is `supply[v]`. With +1 and -1 these are the paths from one node
    to another, together with any cycles. The arcs and the supply may be traced. The entropy is
    `-sum(x log x)`.
    """

    _balances: Balances
    _supply: Int[Array, " nodes"]  # 0 throughout if it cannot be met, so that a solve stays harmless
    _feasible: Bool[Array, ""]
    _corner: Bool[Array, " m"]
    _free: Bool[Array, " m"]

    @standard_modes
    def __init__(self, arcs: Numbers, supply: Numbers):
        supply = checked("supply", supply, _WHOLE)
        if np.ndim(supply) != 1:
            raise ValueError(
                f"supply has shape {np.shape(supply)}, but it must have one entry per node. "
                "For a batch of supplies, build Flows inside jax.vmap."
            )
        pairs, valid = node_pairs("arcs", arcs, len(supply), "nodes in supply")
        check_size(len(pairs), "arcs", MAX_ARCS)
        known = concrete(supply)
        if known is not None and known.sum():
            raise ValueError(
                f"supply adds up to {known.sum():g}, but all that leaves must arrive: it must be 0."
            )
        supply = (jax.lax.stop_gradient(supply) if known is None else known).astype(np.float32)
        self._balances = Balances(pairs, len(supply))
        self._supply, self._feasible, self._corner, self._free = analysed(_analysed, pairs, supply, valid)
        if not traced(self._feasible) and not np.asarray(self._feasible):
            ends = (np.array2string(np.flatnonzero(side), threshold=8) for side in (supply > 0, supply < 0))
            raise ValueError(
                "No flow meets the supply: with one unit to an arc, the nodes {} cannot send it all "
                "to the nodes {}.".format(*ends)
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self._free.shape[-1:]

    @property
    def levels(self) -> np.ndarray:
        return binary_levels(self.shape)

    @property
    def max_entropy(self) -> float:
        return entropy_bound(self.shape[0], math.inf)

    def _planned(self) -> Self:
        return eqx.tree_at(lambda X: X._balances, self, self._balances.planned())

    def _structure(self, dtype: DTypeLike) -> Structure:
        def encoding() -> Program:
            start = jnp.where(self._free, 0.5, self._corner.astype(jnp.float32))
            return self._balances.program(self._supply, start, self._corner, dtype)

        table = binary_table(self.shape[0], dtype)
        return Structure(
            table, encoding=encoding, sampler=self._draw, argmax=self._best, valid=self._feasible
        )

    def _best(self, costs: Array) -> Array:
        supply = jnp.broadcast_to(self._supply[:, None], (len(self._supply), costs.shape[1]))
        arcs = self._balances.arcs
        used, found = absorbing_vmap(lambda arcs, each: best_flow(arcs, *each))(arcs, (supply, costs))
        return jnp.where(found, used.astype(costs.dtype), jnp.nan)

    def _draw(self, key: PRNGKeyArray, masses: Array, variables: Array | None, count: int) -> Array:
        check_size(len(masses), "arcs to sample flows on", MAX_SAMPLED_ARCS)

        def oracle(key: PRNGKeyArray, remainder: Array, weight: Array) -> tuple[Array, Array, Array]:
            taken, left = (steep_cost(part, weight, len(masses)) for part in (remainder, weight - remainder))
            flow = self._best((left - taken)[:, None])[:, 0]
            return flow, flow, jnp.array(True)

        return draw_vertices(key, masses[:, 0], oracle, count, len(masses))
