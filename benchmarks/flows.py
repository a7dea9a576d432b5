"""Paths, flows, assignments and packings, each beside the nearest thing that is already quick."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import mdmjax as mdm
from benchmarks.harness import Row, timed


def grid_arcs(side: int) -> list[tuple[int, int]]:
    """The rightward arcs, and then the downward ones."""
    cells = range(side**2)
    return [(k, k + 1) for k in cells if k % side < side - 1] + [(k, k + side) for k in cells[:-side]]


def by_hand(costs: Array, side: int) -> Array:
    """The longest path of a grid: a scan over its diagonals, and a walk back."""
    count, rows, members = side * (side - 1), np.arange(side), jnp.arange(len(costs))
    columns = np.arange(1, 2 * side - 1)[:, None] - rows
    inside = (columns >= 0) & (columns < side)
    across = np.where(inside & (columns > 0), rows * (side - 1) + columns - 1, 2 * count)
    down = np.where(inside & (rows > 0), count + (rows - 1) * side + columns, 2 * count)
    gains = jnp.pad(costs.T, ((0, 1), (0, 0)), constant_values=-jnp.inf)

    def forward(lengths: Array, arcs: tuple[Array, Array]) -> tuple[Array, Array]:
        left, above = lengths + gains[arcs[0]], jnp.roll(lengths, 1, axis=0) + gains[arcs[1]]
        return jnp.maximum(left, above), jnp.where(above > left, arcs[1][:, None], arcs[0][:, None])

    def backward(row: Array, chosen: Array) -> tuple[Array, Array]:
        arc = chosen[row, members]
        return jnp.where(arc >= count, row - 1, row), arc

    chosen = jax.lax.scan(forward, jnp.full_like(gains[:side], -jnp.inf).at[0].set(0), (across, down))[1]
    path = jax.lax.scan(backward, jnp.full(len(costs), side - 1), chosen, reverse=True)[1]
    return jnp.zeros_like(costs).at[members, path].set(1)


def argmax_on_grids() -> list[Row]:
    def compare(side: int, batch: int) -> Row:
        X = mdm.Paths(grid_arcs(side), 0, side**2 - 1)
        costs = jax.random.normal(jax.random.key(0), (batch, *X.shape), jnp.float32)
        calls = jax.jit(lambda c: mdm.argmax(c, X)), jax.jit(lambda c: by_hand(c, side))
        ours, peer = (timed(lambda call=call: call(costs), seconds=0.3) for call in calls)
        error = float(np.abs(ours.result - peer.result).max())
        work = f"`argmax` on {batch} grids of {side} x {side}"
        return Row(work, "a dynamic program written for the grid", ours, peer, 0.5, error, 0.0)

    return [compare(5, 320), compare(12, 256), compare(30, 64)]


def assignments() -> list[Row]:
    solve = jax.jit(lambda loc, X: mdm.solve(mdm.Normal(loc, 1.0), X))

    def compare(label: str, X: mdm.Polytope) -> Row:
        loc = jax.random.normal(jax.random.key(0), (100, 100))
        square = mdm.Birkhoff(100)
        ours, peer = timed(lambda: solve(loc.reshape(X.shape), X)), timed(lambda: solve(loc, square))
        gaps = (float(1 - t.result.check().lower / t.result.upper) for t in (ours, peer))
        return Row(f"`Assignment({label})`", "`Birkhoff(100)`, of as many cells", ours, peer, 0.67, *gaps)

    return [
        compare("100, 100, optional=True", mdm.Assignment(100, 100, optional=True)),
        compare("50, 200", mdm.Assignment(50, 200)),
        compare("500, 20, capacity=30", mdm.Assignment(500, 20, capacity=30)),
    ]


def routes_with_their_own_ends() -> Row:
    cells = np.array(list(itertools.product(range(12), repeat=2)))
    arcs = np.argwhere(np.abs(cells[:, None] - cells).max(axis=2) == 1)
    rng, nodes = np.random.default_rng(0), np.eye(144, dtype=int)
    supplies = nodes[rng.integers(72, size=32)] - nodes[rng.integers(72, 144, size=32)]
    logs = rng.normal(0, 0.5, (32, len(arcs))).astype(np.float32)

    def gradient(logs: Array, supply: Array) -> Array:
        X = mdm.Flows(arcs, supply)
        return jax.grad(lambda v: mdm.bound(mdm.LogNormal(v, jnp.float32(0.3)), X, sense="min"))(logs)

    together, alone = jax.jit(jax.vmap(gradient)), jax.jit(gradient)
    ours = timed(lambda: together(logs, supplies))
    peer = timed(lambda: [alone(*example) for example in zip(logs, supplies, strict=True)])
    error = float(np.abs(ours.result - np.array(peer.result)).max())
    work = "Gradients on 32 8-connected grids of 12 x 12, each with its own ends"
    return Row(work, "the same, one at a time", ours, peer, None, error, 0.0)


CASES = [argmax_on_grids, assignments, routes_with_their_own_ends]
