"""0/1 flows on any directed graph. The graph is planned once, and each problem may have its own supply."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree
from scipy.sparse.csgraph import connected_components

from .._jax.loops import absorbing_vmap
from .._numerics.arguments import Domain, checked, index_pairs
from .._numerics.arrays import Numbers, concrete
from .._numerics.decomposition import draw_vertices, steep_cost
from .._numerics.frozen import frozen
from .._numerics.matrices import indices
from .._numerics.systems import RowSpace
from .base import Polytope, Structure, binary_levels, binary_table, entropy_bound
from .best.augmenting import best_flow, changeable
from .encoding.presolve import check_size
from .encoding.program import Program
from .graphs import adjacency

MAX_ARCS = 100_000
MAX_SAMPLED_ARCS = 5_000
_WHOLE = Domain(lambda x: (abs(x) < math.inf) & (x == np.floor(x)), "an integer")


@functools.lru_cache(maxsize=8)
def _planned(arc_bytes: bytes, count: int) -> PyTree:
    """The arcs, the nodes whose balances are stated, and those balances as a system."""
    arcs = np.frombuffer(arc_bytes, np.int32).reshape(-1, 2)
    entries = (np.tile([1.0, -1.0], len(arcs)), (arcs.ravel(), np.repeat(np.arange(len(arcs)), 2)))
    balances = sp.csr_array(entries, (count, len(arcs)))
    balances.eliminate_zeros()
    # In each component one balance follows from the others. Dropping the busiest keeps the system sparse.
    busiest = np.argsort(-np.diff(balances.indptr), kind="stable")
    labels = connected_components(adjacency(arcs, count), directed=False)[1]
    stated = np.sort(np.delete(busiest, np.unique(labels[busiest], return_index=True)[1]))
    if not len(stated):
        raise ValueError("Every arc leads from a node to itself, so nothing can flow. Use Closure(n, []).")
    return frozen((arcs, indices(stated), RowSpace(balances[stated])))


@absorbing_vmap
def _explored(arcs: Array, supply: Int[Array, "nodes batch"]) -> tuple[Array, Array, Array]:
    """Whether there is a flow; one, or else none at all; and the arcs on which other flows differ."""
    used, feasible = best_flow(arcs, supply, jnp.full((len(arcs), supply.shape[1]), -1, jnp.float32))
    return feasible, used & feasible, changeable(arcs, used & feasible, len(supply))


@jax.jit
def _analysed(arcs: Array, supply: Array) -> tuple[Array, Array, Array, Array]:
    whole = jnp.clip(jnp.nan_to_num(supply), -2 * MAX_ARCS, 2 * MAX_ARCS).astype(jnp.int32)
    # A traced supply that is not whole becomes one that cannot balance.
    whole = jnp.where(jnp.all(whole.astype(supply.dtype) == supply), whole, 1)
    feasible, corner, free = (part[..., 0] for part in _explored(arcs, whole[:, None]))
    return jnp.where(feasible, whole, 0), feasible, corner, free


class Flows(Polytope):
    """The 0/1 flows on a directed graph, with one coordinate per arc `(tail, head)`. It may have cycles.

    What leaves node v, less what enters it, is `supply[v]`. With +1 and -1 these are the paths from one node
    to another, together with any cycles. The supply may be traced: build the polytope inside `jit` or `vmap`,
    from concrete arcs. If no flow meets a traced supply, the status is `INVALID`. The entropy is
    `-sum(x log x)`.
    """

    _arcs: Int[Array, "m 2"]
    _stated: Int[Array, " rows"]
    _system: RowSpace
    _supply: Int[Array, " nodes"]  # 0 throughout if it cannot be met, so that a solve stays harmless
    _feasible: Bool[Array, ""]
    _corner: Bool[Array, " m"]
    _free: Bool[Array, " m"]

    def __init__(self, arcs: Numbers, supply: Numbers):
        supply = checked("supply", supply, _WHOLE)
        if np.ndim(supply) != 1:
            raise ValueError(
                f"supply has shape {np.shape(supply)}, but it must have one entry per node. "
                "For a batch of supplies, build Flows inside jax.vmap."
            )
        pairs = index_pairs("arcs", arcs, len(supply), "nodes in supply")
        if not len(pairs):
            raise ValueError("arcs is empty, but X needs at least one coordinate.")
        check_size(len(pairs), "arcs", MAX_ARCS)
        self._arcs, self._stated, self._system = _planned(indices(pairs).tobytes(), len(supply))
        known = concrete(supply)
        if known is None:
            supply = jax.lax.stop_gradient(supply).astype(jnp.float32)
            self._supply, self._feasible, self._corner, self._free = _analysed(self._arcs, supply)
            return
        if known.sum():
            raise ValueError(
                f"supply adds up to {known.sum():g}, but all that leaves must arrive: it must be 0."
            )
        with jax.core.eval_context():
            analysis = _analysed(self._arcs, known.astype(np.float32))
        self._supply, self._feasible, self._corner, self._free = analysis
        if not np.asarray(self._feasible):
            ends = (np.array2string(np.flatnonzero(side), threshold=8) for side in (known > 0, known < 0))
            raise ValueError(
                "No flow meets the supply: with one unit to an arc, the nodes {} cannot send it all "
                "to the nodes {}.".format(*ends)
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._arcs.shape[-2],)

    @property
    def levels(self) -> np.ndarray:
        return binary_levels(self.shape)

    @property
    def max_entropy(self) -> float:
        return entropy_bound(self.shape[0], math.inf)

    def _structure(self, dtype: DTypeLike) -> Structure:
        def encoding() -> Program:
            start = jnp.where(self._free, 0.5, self._corner.astype(jnp.float32))
            program = Program.of_masses(self._system, jnp.asarray(self._supply)[self._stated], start, dtype)
            return dataclasses.replace(program, corner=jnp.asarray(self._corner, program.start.dtype))

        table = binary_table(self.shape[0], dtype)
        return Structure(
            table, encoding=encoding, sampler=self._draw, argmax=self._best, valid=self._feasible
        )

    def _best(self, costs: Array) -> Array:
        supply = jnp.broadcast_to(self._supply[:, None], (len(self._supply), costs.shape[1]))
        used, found = absorbing_vmap(lambda arcs, each: best_flow(arcs, *each))(self._arcs, (supply, costs))
        return jnp.where(found, used.astype(costs.dtype), jnp.nan)

    def _draw(self, key: PRNGKeyArray, masses: Array, variables: Array | None, count: int) -> Array:
        check_size(len(masses), "arcs to sample flows on", MAX_SAMPLED_ARCS)

        def oracle(key: PRNGKeyArray, remainder: Array, weight: Array) -> tuple[Array, Array, Array]:
            taken, left = (steep_cost(part, weight, len(masses)) for part in (remainder, weight - remainder))
            flow = self._best((left - taken)[:, None])[:, 0]
            return flow, flow, jnp.array(True)

        return draw_vertices(key, masses[:, 0], oracle, count, len(masses))
