"""A project's precedence network, as the polytope of its chains of activities."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._numerics.arguments import index_pairs, whole_number
from .._numerics.frozen import frozen, thawed
from ..marginals import as_float
from ..polytopes.acyclic import Acyclic, flow_encoding, simplified
from ..polytopes.base import Prebuilt, with_reward
from ..polytopes.best.longest_path import Waves, longest_length
from ..polytopes.encoding.presolve import check_size
from ..polytopes.graphs import FlowGraph, cycle_message, depths

MAX_ACTIVITIES = 100_000
MAX_LINKS = 500_000
_KINDS = ("FS", "SS", "FF", "SF")


def _parsed(links: Iterable[Sequence[Any]], count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distinct links: their activities, whether each end is a finish, and their lags."""
    pairs, finishes, lags = [], [], []
    for index, link in enumerate(links):
        if np.ndim(np.asarray(link, object)) != 1 or not 2 <= len(link) <= 4:
            raise ValueError(
                f"links[{index}] = {link!r}, but a link is (i, j), (i, j, kind) or (i, j, kind, lag)."
            )
        kind, lag = [*link[2:], *("FS", 0.0)[len(link) - 2 :]][:2]
        if not isinstance(kind, str) or kind.upper() not in _KINDS:
            raise ValueError(
                f"links[{index}] has the kind {kind!r}, but it must be one of {', '.join(_KINDS)}."
            )
        if not isinstance(lag, int | float | np.number) or not math.isfinite(lag):
            raise ValueError(f"links[{index}] has the lag {lag!r}, but it must be a finite number.")
        pairs.append(tuple(link[:2]))
        finishes.append([end == "F" for end in kind.upper()])
        lags.append(float(lag))
    check_size(len(pairs), "links", MAX_LINKS)
    table = np.column_stack([index_pairs("links", pairs, count, "activities"), np.reshape(finishes, (-1, 2))])
    table, same = np.unique(table.astype(np.int64), axis=0, return_inverse=True)
    longest = np.full(len(table), -np.inf)
    np.maximum.at(longest, same.ravel(), lags)
    return table[:, :2], table[:, 2:].astype(bool), longest


def _event_graph(n: int, count: int, pairs: np.ndarray, finishes: np.ndarray, lags: np.ndarray) -> FlowGraph:
    """A chain enters an activity at its start or its finish, and leaves at either: four nodes each.

    Start to finish counts the duration, finish to start takes it back, and the rest count nothing. Only the
    first `n` of the `count` have a duration.
    """
    activity = np.arange(count)
    timed = activity < n
    source, sink = 4 * count, 4 * count + 1
    # A link with no lead keeps its successor's start after 0, or its predecessor's end before the last.
    first = np.setdiff1d(activity, pairs[~finishes[:, 1] & (lags >= 0), 1])
    last = np.setdiff1d(activity, pairs[finishes[:, 0] & (lags >= 0), 0])
    parts: list[tuple[Any, ...]] = [
        (4 * activity + a, 4 * activity + 2 + b, activity * timed, (b - a) * timed, 0.0)
        for a in (0, 1)
        for b in (0, 1)
    ]
    parts += [
        (4 * pairs[:, 0] + 2 + finishes[:, 0], 4 * pairs[:, 1] + finishes[:, 1], 0, 0, lags),
        (source, 4 * first, 0, 0, 0.0),
        (4 * last + 3, sink, 0, 0, 0.0),
    ]
    columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    tails, heads, *rest = map(np.concatenate, columns)
    return simplified(FlowGraph(np.column_stack([tails, heads]), *rest), sink + 1, source, sink)


@jax.jit
def _makespan(waves: Waves, durations: Array) -> Array:
    flat = durations.reshape(-1, durations.shape[-1]).T
    return longest_length(thawed(waves, durations.dtype), flat).reshape(durations.shape[:-1])


class Network(Acyclic):
    """n activities and their links: a polytope on which the bound is the worst expected makespan.

    A link `(i, j)` says that i finishes before j starts. `(i, j, kind)` and `(i, j, kind, lag)` tie the
    finish (F) or start (S) of i to that of j, with kind "FS", "SS", "FF" or "SF". Durations are taken to
    be non-negative, no activity starts before 0, and the makespan is the last finish. `Solution.x` is each
    activity's criticality: the mean of its coefficient on the critical chain, which can be -1 where a
    longer activity would shorten the project.

    Links may also use `events` more indices, from n on. An event takes no time and is no coordinate. One
    with no predecessor happens at 0, so a link from it with a lag is a start-no-earlier-than date.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _optional: Prebuilt  # the same flows, with one more arc that goes round the project
    _bypass: np.ndarray = eqx.field(converter=frozen)  # True at that arc's variable

    def __init__(
        self, n: int, links: Iterable[Sequence[Any]], *, names: Iterable[Any] | None = None, events: int = 0
    ):
        n = whole_number("n", n, 1)
        count = n + whole_number("events", events, 0)
        check_size(count, "activities", MAX_ACTIVITIES)
        self.names = tuple(map(str, range(n) if names is None else names))
        if len(self.names) != n:
            raise ValueError(f"names has {len(self.names)} entries, but there are {n} activities.")
        pairs, finishes, lags = _parsed(links, count)
        labels = [*self.names, *(f"event {index}" for index in range(n, count))]
        depths(pairs, count, lambda cycle: cycle_message("links", [labels[index] for index in cycle]))
        graph = _event_graph(n, count, pairs, finishes, lags)

        reversible = np.isin(np.arange(n), graph.coordinates[graph.signs < 0])
        levels = np.minimum(np.arange(2 + reversible.any()) - reversible[:, None], 1.0)
        self._encode(graph, levels)
        bypass = FlowGraph(*map(np.array, ([[0, graph.arcs.max()]], [0], [0], [0.0])))
        optional = flow_encoding(bypass.joined(graph), levels)
        self._optional, sources = Prebuilt(optional), optional.program.sources
        self._bypass = np.arange(len(optional.program.start)) == np.argmin(sources)

    def makespan(self, durations: ArrayLike) -> Float[Array, "*batch"]:
        """The length of the project for known durations, of shape `(..., n)`."""
        durations = as_float(durations)
        if durations.shape[-1:] != self.shape:
            raise ValueError(
                f"durations has shape {durations.shape}, but there are {self.shape[0]} activities."
            )
        return _makespan(self._waves, durations)

    def _with_alternative(self, payoff: Float[Array, ""]) -> Prebuilt:
        """For `risk.excess`: these chains, and one more of this length."""
        return with_reward(self._optional, jnp.where(self._bypass, payoff, 0))

    def __repr__(self) -> str:
        return f"Network({self.shape[0]} activities)"
