"""Integer positions under difference constraints, in the encoding of Corollary 6.

The variables are `P(position_i >= t)`, the running sums of the corollary's stable-set variables. Each
constraint says that one is at most another, so the exact problem is isotonic, and one uniform variable
cuts all of them at once: the worst law is comonotone (Corollary 7).
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._jax.loops import while_loop
from .._numerics.frozen import frozen
from .base import Prebuilt, Structure
from .encoding.presolve import Affine, Encoding, build_program, check_size, padded_levels
from .graphs import adjacency, depths, reachable

MAX_POSITIONS = 200_000
MAX_IMPLICATIONS = 2_000_000
_TRUE, _FALSE = 0, 1
SETTLED = 2  # the variables that stand for these two come first


def _implications(nodes: np.ndarray, allowed: np.ndarray, arcs: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Pairs (a, b) of statements where a implies b. `nodes[i, t]` states that position i is at least t."""
    span = allowed.shape[1]
    implied = np.clip(np.arange(span + 1) - gaps[:, None], 0, span)
    pairs = [
        (nodes[:, 1:], nodes[:, :-1]),
        (nodes[:, :-1][~allowed], nodes[:, 1:][~allowed]),
        (nodes[arcs[:, 0]], nodes[arcs[:, 1:], implied]),
    ]
    return np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])


def _differences(pairs: np.ndarray, width: int) -> sp.csr_array:
    """Rows `y[b] - y[a]` for the pairs (a, b)."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    return sp.csr_array((np.tile([-1.0, 1.0], len(pairs)), (rows, pairs.ravel())), (len(pairs), width))


class Lattice(Prebuilt):
    """`x[i] = values[i, t_i]`, where `t_i - t_j <= gap` for each arc (i, j).

    An infinite value forbids that position. The entropy is the sum of the Shannon entropies of the positions.
    """

    _nodes: np.ndarray = eqx.field(converter=frozen)  # the variable that states each `t_i >= t`
    _ranks: np.ndarray = eqx.field(converter=frozen)  # the level that goes with each position
    _order: np.ndarray = eqx.field(converter=frozen)  # pairs (a, b) with y[a] <= y[b]

    def _encode(
        self, values: np.ndarray, arcs: np.ndarray, gaps: np.ndarray, explain: Callable[[list[int]], str]
    ) -> None:
        """`explain` words the error for a contradiction among the given coordinates."""
        count, span = values.shape
        check_size(len(arcs) * span, "pairs of an arc and a level", MAX_IMPLICATIONS)
        nodes = 2 + np.arange(count * (span + 1)).reshape(count, span + 1)
        nodes[:, 0], nodes[:, -1] = _TRUE, _FALSE
        size = 2 + nodes.size
        pairs = _implications(nodes, np.isfinite(values), arcs, gaps)
        true, false = reachable(pairs, size, _TRUE), reachable(pairs[:, ::-1], size, _FALSE)
        if true[_FALSE]:
            before = breadth_first_order(adjacency(pairs, size), _TRUE)[1]
            involved, node = set(), before[_FALSE]
            while node != _TRUE:
                involved.add(int(node - 2) // (span + 1))
                node = before[node]
            # The chain's ends may be bounds, which have no node of their own.
            direct = arcs[
                (gaps <= -span) | (np.isin(arcs, list(involved)).any(axis=1) & (len(involved) == 1))
            ]
            raise ValueError(explain(sorted(involved | set(direct.ravel().tolist()))))

        # Statements that imply each other share a variable.
        group = 2 + connected_components(adjacency(pairs, size), connection="strong")[1]
        group = np.where(true, _TRUE, np.where(false, _FALSE, group))
        used, nodes_flat = np.unique(group[nodes], return_inverse=True)
        nodes, width = nodes_flat.reshape(nodes.shape), len(used)
        pairs = np.unique(np.searchsorted(used, group[pairs]), axis=0)
        pairs = pairs[(pairs[:, 0] != pairs[:, 1]) & (pairs.min(axis=1) > _FALSE)]
        earlier, later = depths(pairs, width), depths(pairs[:, ::-1], width)
        interior = (earlier + 1.0) / (earlier + later + 2)
        interior[[_TRUE, _FALSE]] = 1, 0

        possible = nodes[:, :-1] != nodes[:, 1:]
        rows = [np.unique(row[chosen]) for row, chosen in zip(values, possible, strict=True)]
        levels = padded_levels(rows)
        ranks = np.array([np.searchsorted(row, given) for row, given in zip(rows, values, strict=True)])
        self._nodes, self._ranks, self._order = (part.astype(np.int32) for part in (nodes, ranks, pairs))

        steps = np.column_stack([nodes[:, 1:][possible], nodes[:, :-1][possible]])
        others = pairs[~np.isin(pairs @ [width, 1], steps @ [width, 1])]
        slacks = Affine.of(_differences(np.concatenate([steps, others]), width))
        masses = _masses(nodes, np.where(possible, ranks, -1), levels.shape[1], width)
        entropic = np.arange(len(slacks)) < len(steps)
        build = functools.partial(build_program, interior, slacks=slacks, entropic_slacks=entropic)
        self._encoding = Encoding(levels, masses, build, np.log(possible.sum(axis=1)).sum())

    def _structure(self, dtype: DTypeLike) -> Structure:
        return dataclasses.replace(super()._structure(dtype), sampler=self._draw)

    def _statements(self, masses: Array, variables: Array | None) -> Array:
        """The probability of each statement, at one problem's optimum."""
        assert variables is not None
        return self._encoding.program.encoded_point(variables)

    def _draw(self, key: PRNGKeyArray, masses: Array, variables: Array | None, count: int) -> Array:
        point, order = self._statements(masses, variables), jnp.asarray(self._order)
        # Rounding may break a tie the wrong way, and a cut between the two would leave X.
        point = while_loop(
            lambda y: jnp.any(y[order[:, 0]] > y[order[:, 1]]),
            lambda y: y.at[order[:, 1]].max(y[order[:, 0]]),
            point,
        )
        cuts = jax.random.uniform(key, (count,), point.dtype)
        falling = point[jnp.asarray(self._nodes)[:, 1:]]
        positions = jax.vmap(jnp.searchsorted, (0, None))(-falling, -cuts)
        return jnp.take_along_axis(jnp.asarray(self._ranks), positions, axis=1).T


def _masses(nodes: np.ndarray, ranks: np.ndarray, level_count: int, width: int) -> Affine:
    """`P(x_i >= level)` as a telescoped sum: each move to the next possible position crosses some levels."""
    coordinates, positions = np.nonzero(ranks >= 0)
    reached = ranks[coordinates, positions]
    left = np.where(np.diff(coordinates, prepend=-1) > 0, 0, np.roll(reached, 1))
    crossed = np.abs(reached - left)
    check_size(crossed.sum(), "crossings of a level", 10 * MAX_IMPLICATIONS)
    move = np.repeat(np.arange(len(reached)), crossed)
    level = np.minimum(reached, left)[move] + np.arange(len(move)) - (np.cumsum(crossed) - crossed)[move]
    rows = coordinates[move] * (level_count - 1) + level
    entries = (np.sign(reached - left)[move], (rows, nodes[coordinates, positions][move]))
    return Affine.of(sp.csr_array(entries, (len(ranks) * (level_count - 1), width)))
