"""Sets that have no compact encoding: the time of a solve, and how often it calls the oracle.

Where the set has a constructor of its own, that is the peer, and the error is the distance from its `x`.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

import mdmjax as mdm
from benchmarks.harness import Timing, duration, timed


@dataclass(frozen=True)
class Run:
    work: str
    ours: Timing
    target: float | None  # seconds
    peer: Timing | None = None

    def cells(self) -> dict[str, str]:
        solution, peer = self.ours.result, self.peer
        met = solution.converged and self.ours.warm < (self.target or math.inf)
        return {
            "Work": self.work,
            "Time": duration(self.ours.warm),
            "Target": duration(self.target) if self.target else "none",
            "Result": "met" * bool(self.target) if met else "**missed**",
            "Rounds": str(solution.steps),
            "Oracle calls": f"{int(solution.oracle_calls):,}",
            "Gap": f"{solution.upper - solution.lower:.0e}",
            "Own constructor": duration(peer.warm) if peer else "",
            "Error in x": f"{np.abs(solution.x - peer.result.x).max():.0e}" if peer else "",
            "First call": duration(self.ours.first),
        }


def _run(work, X, target, peer=None):
    rng = np.random.default_rng(0)
    c = mdm.Normal(rng.normal(size=X.shape), rng.uniform(0.5, 1.5, X.shape))
    return Run(work, timed(lambda: mdm.solve(c, X)), target, peer and timed(lambda: mdm.solve(c, peer)))


def _assignment(costs):
    point = np.zeros(costs.shape)
    point[linear_sum_assignment(costs, maximize=True)] = 1
    return point


def _top_fifth(costs):
    return jnp.zeros_like(costs).at[jax.lax.top_k(costs, len(costs) // 5)[1]].set(1)


def _graph(nodes, edges):
    pairs = np.transpose(np.triu_indices(nodes, 1))
    return pairs[np.random.default_rng(0).choice(len(pairs), edges, replace=False)]


def small_oracles():
    return [
        _run(
            "SciPy's assignment, 15 x 15", mdm.Oracle(_assignment, (15, 15), host=True), 1, mdm.Birkhoff(15)
        ),
        _run("A JAX top 40 of 200", mdm.Oracle(_top_fifth, 200), 1, mdm.TopK(200, 40)),
    ]


def large_oracle():
    X = mdm.Oracle(_assignment, (32, 32), host=True)
    return _run("SciPy's assignment, 32 x 32", X, 60, mdm.Birkhoff(32))


def spanning_trees():
    return _run("SpanningTrees, 100 nodes and 1,000 edges", mdm.SpanningTrees(_graph(100, 1000)), 60)


def sublattice():
    n, links, rng = 1000, 2000, np.random.default_rng(1)
    first = rng.integers(n, size=links)
    places = (
        np.repeat(np.arange(links), 2),
        np.column_stack([first, (first + rng.integers(1, 6, links)) % n]).ravel(),
    )
    joined = sp.coo_array(((rng.uniform(0.5, 2, (links, 2)) * [1, -1]).ravel(), places), (links, n))
    limits = np.concatenate([rng.uniform(0.5, 2, 2 * n), rng.uniform(0.1, 1, links)])
    X = mdm.Sublattice(sp.vstack([sp.eye_array(n), -sp.eye_array(n), joined]), limits)
    return _run("Sublattice, 1,000 coordinates in a box and 2,000 more rows", X, None)


CASES = (small_oracles, large_oracle, spanning_trees, sublattice)
