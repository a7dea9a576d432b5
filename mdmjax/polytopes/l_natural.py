"""L-natural convex sets of integers, and bundles, which are their 0/1 case."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._numerics.arguments import index_pairs, integers, one_per_arc, refuse_entries, whole_number
from .._numerics.arrays import Numbers
from .._numerics.frozen import frozen
from .base import Structure
from .encoding.forest import Forest, best_steps
from .encoding.presolve import check_size
from .graphs import adjacency
from .lattice import MAX_POSITIONS, SETTLED, Lattice


def _forest(levels: np.ndarray, arcs: np.ndarray, gaps: np.ndarray) -> Forest | None:
    """The arcs that can bind, if they form a forest once their directions are ignored."""
    n, width = len(levels), levels.shape[1] - 1
    first, last = levels[:, 0].astype(np.int64), levels[:, -1].astype(np.int64)
    binding = (last[arcs[:, 0]] - first[arcs[:, 1]] > gaps) & (arcs[:, 0] != arcs[:, 1])
    arcs, gaps = arcs[binding], gaps[binding]
    edges = np.unique(np.sort(arcs, axis=1), axis=0)
    trees, tree_of = connected_components(adjacency(edges, n), directed=False)
    if len(edges) != n - trees:
        return None
    roots = np.column_stack([np.full(trees, n), np.unique(tree_of, return_index=True)[1]])
    order, parents = breadth_first_order(adjacency(np.concatenate([edges, roots]), n + 1), n, directed=False)

    tails, heads = arcs.T
    offsets, upward = first[tails] - first[heads] - gaps, parents[tails] == heads
    needs, needed_by = np.full(n, -width), np.full(n, width)
    np.maximum.at(needs, tails[upward], offsets[upward])
    np.minimum.at(needed_by, heads[~upward], -offsets[~upward])
    children = order[1:]
    columns = (children, parents[children], needs[children], needed_by[children])
    return Forest(*(column.astype(np.int32) for column in columns))


class LNatural(Lattice):
    """Integer vectors with `lower <= x <= upper` and `x[i] - x[j] <= gap` for each arc `(i, j)`.

    The levels are those that some feasible vector takes. The entropy is the sum of the coordinates'
    Shannon entropies.
    """

    _forest: Forest | None = eqx.field(converter=frozen)

    def __init__(self, lower: Numbers, upper: Numbers, arcs: Numbers = (), gaps: Numbers = ()):
        lower, upper = integers("lower", lower, None), integers("upper", upper, None)
        if {lower.shape, upper.shape} - {()} != {
            (max(lower.size, upper.size),)
        } or not lower.size * upper.size:
            raise ValueError(
                f"lower and upper must give one bound per coordinate, but their shapes are {lower.shape} "
                f"and {upper.shape}."
            )
        lower, upper = np.broadcast_arrays(lower, upper)
        refuse_entries("lower", lower, lower > upper, "it exceeds the upper bound, so X is empty")
        arcs = index_pairs("arcs", arcs, len(lower))
        gaps = one_per_arc("gaps", gaps, arcs)
        span = int((upper - lower).max()) + 1
        check_size(len(lower) * span, "levels in all", MAX_POSITIONS)
        values = lower[:, None] + np.arange(span)

        def explain(coordinates: list[int]) -> str:
            return f"X is empty: the bounds and gaps of the coordinates {coordinates} contradict each other."

        shifted = gaps - lower[arcs[:, 0]] + lower[arcs[:, 1]]
        self._encode(np.where(values <= upper[:, None], values, np.inf), arcs, shifted, explain)
        self._forest = _forest(self._encoding.levels, arcs, gaps)

    def _structure(self, dtype: DTypeLike) -> Structure:
        argmax = None if self._forest is None else self._best
        return dataclasses.replace(super()._structure(dtype), forest=self._forest, argmax=argmax)

    def _best(self, costs: Array) -> Array:
        assert self._forest is not None
        levels = jnp.asarray(self._encoding.levels)[..., None]
        rising, forced = levels[:, 1:] > levels[:, :-1], (costs[:, None] == -jnp.inf) & (levels[:, 1:] <= 0)
        gains = jnp.where(rising, jnp.where(forced, jnp.inf, costs[:, None]), -jnp.inf)
        return levels[:, 0] + (rising * best_steps(self._forest, gains)).sum(axis=1)

    def _statements(self, masses: Array, variables: Array | None) -> Array:
        """Every statement that is not settled says that some coordinate reaches some level."""
        anchor, nodes = self._encoding.program.anchor, self._nodes[:, :-1]
        reached = jnp.take_along_axis(masses, jnp.asarray(self._ranks) - 1, axis=1, mode="clip")
        return anchor.at[nodes].set(reached).at[:SETTLED].set(anchor[:SETTLED])


class Closure(LNatural):
    """Bundles of n items, where each pair `(i, j)` in `requires` says that i needs j (EC.2.2)."""

    def __init__(self, n: int, requires: Numbers):
        n = whole_number("n", n, 1)
        check_size(2 * n, "levels in all", MAX_POSITIONS)
        super().__init__(np.zeros(n), 1, index_pairs("requires", requires, n, "items"), 0)
