"""Difference constraints along a forest, with equally likely atoms: a direct method.

The worst law is comonotone (Corollary 7), so K atoms make K scenarios, and each is a dynamic program.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.loops import varying_like
from .._numerics.implicit import directional, implicit
from .._numerics.reductions import summarized
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes.base import Structure
from ..polytopes.encoding.forest import (
    Forest,
    best_value,
    counts_of,
    gain,
    gathered_up,
    shifted,
    to_parent,
    violations,
    with_root,
)
from .interface import Candidate, Optimum, Problem, Separation, Solver, Steps, Table, Task, Witness, is_exact
from .tolerances import ROUNDING

_MOST_SLOPES = 50_000_000  # past this many levels times atoms, the general method needs less memory


def _thresholds(forest: Forest, slopes: Array, atoms: Array, free: Array, counts: Array) -> Array:
    """Each coordinate's cost when it takes each step, as the costs rise one at a time, children first.

    Nothing is taken back out of a sum, or a far atom would round the other terms away.
    """
    last, masks = atoms.shape[-1] - 1, with_root(free[..., None], False)
    before, after = (jnp.clip(last + later - counts, 0, last) for later in (0, 1))
    own = with_root(atoms[:, None])

    def following(table: Array) -> Array:
        return jnp.concatenate([table[..., 1:], table[..., -1:]], axis=-1)

    def from_siblings(reverse: bool) -> Array:
        """For each edge, what the edges before it, or after it, send to the same parent."""

        def add(run: tuple[Array, Array], edge: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            sums = jnp.where(run[0] == edge[0], run[1], 0)
            return (edge[0], sums + edge[1]), sums

        return jax.lax.scan(add, (forest.parents[0], 0 * sent[0]), (forest.parents, sent), reverse=reverse)[1]

    def hand_down(received: Array, inputs: tuple[Forest, Array, Array]) -> tuple[Array, None]:
        edge, earlier, later = inputs
        rest = jnp.where(masks[edge.parents], own[edge.parents], 0) + following(earlier) + later
        rest += received[edge.parents]
        passed = shifted(gain(rest), edge.needed_by) - shifted(gain(-rest), edge.needs)
        passed = jnp.where(masks[edge.children], passed, 0)
        return jax.lax.dynamic_update_index_in_dim(received, passed, edge.children, 0), None

    sent = jax.vmap(to_parent)(jnp.where(free[..., None], slopes, 0)[forest.children], forest)
    sent = jnp.where(masks[forest.parents], sent, 0)
    inputs = forest, from_siblings(reverse=False), from_siblings(reverse=True)
    received = jax.lax.scan(hand_down, varying_like(with_root(jnp.zeros_like(slopes)), inputs), inputs)[0]
    wanted = with_root(before[..., None])
    risen = jnp.take_along_axis(sent, jnp.minimum(wanted + 1, last)[forest.parents], axis=-1)
    price = -jnp.take_along_axis(received, wanted, axis=-1).at[forest.parents].add(risen)[:-1, :, 0]
    low, high = (jnp.take_along_axis(atoms, index, axis=-1) for index in (before, after))
    return jnp.where(price <= low, low, jnp.where(price >= high, high, price))


def _search_one(
    forest: Forest, atoms: Float[Array, "n K"], held: Bool[Array, "n steps"], ends: Float[Array, "n steps"]
) -> tuple[Array, Array, Array]:
    """One problem's masses and thresholds, and which of them are free. Held steps have the slopes `ends`."""
    size = atoms.shape[-1]
    slopes = gathered_up(forest, jnp.where(held[..., None], ends[..., None], atoms[:, None]))
    counts = counts_of(forest, jax.lax.stop_gradient(slopes))
    free = (counts[..., 0] >= 0) & (counts[..., 0] <= size)
    # Ties are split evenly between the least optimum and the greatest.
    taken = jnp.clip(counts, 0, size).sum(axis=-1)
    # The compiler would drop a test for equality, and the quotient need not be 1 within a fused product.
    masses = jnp.where(taken >= 2 * size, 1, taken.astype(atoms.dtype) / (2 * size))
    return masses, _thresholds(forest, slopes, atoms, free, counts[..., 0]), free


def _ends(masses: Array) -> Array:
    """The slopes that hold steps at these masses of 0 or 1."""
    return jnp.where(masses > 0, jnp.inf, -jnp.inf).astype(masses.dtype)


def _search(forest: Forest, law: Marginal, masked: Array, steps: Steps) -> tuple[Table, Table, Array]:
    samples, held = view(law).samples(), masked[:, None] | (steps.widths == 0)
    assert samples is not None
    each = jax.vmap(_search_one, (None, 1, 2, None), -1)
    masses, thresholds, free = each(forest, samples[:, 0], held, _ends(steps.at_rest[..., 0]))
    return masses, jnp.where(free, thresholds, 0), free


def _tangent(thresholds: Table, given: tuple, tangents: tuple) -> Table:
    """The program is piecewise linear in the atoms, so it is its own derivative."""
    return directional(lambda moved: _search(*moved)[1], given, tangents)


class OnForest(Solver[None]):
    name: ClassVar = "forest"
    needs: ClassVar = (
        "an LNatural or a Closure on a forest, Empirical or constant costs, and an eps that is a concrete 0"
    )

    @classmethod
    def for_problem(cls, X: Structure, problem: Problem) -> Self | None:
        applies = X.forest is not None and is_exact(problem) and view(problem.law).samples() is not None
        return cls() if applies else None

    def preferred(self, X: Structure, problem: Problem) -> bool:
        return view(problem.law).atoms()[0].size * X.levels.shape[1] <= _MOST_SLOPES

    def search(self, task: Task) -> Candidate[None]:
        forest, masked, steps = task.X.forest, task.given.masked, task.steps
        assert forest is not None
        masses, thresholds, free = _search(forest, task.law, masked, steps)
        # A step that is both forced and barred has no slope.
        slopes = gathered_up(
            forest, jnp.where(masked[:, None] | (steps.widths == 0), _ends(steps.at_rest), 0)
        )
        empty = jnp.isnan(slopes).any(axis=(0, 1))
        return Candidate(
            masses, thresholds, free, empty, jnp.minimum(task.given.max_steps, 1), Witness(), None
        )

    def separation(self, task: Task, proposed: Table, candidate: Candidate[None]) -> Separation:
        forest, (masses, thresholds, free) = task.X.forest, candidate[:3]
        assert forest is not None
        # What each step gains on the masses if it is taken, and if not. A decided one has no large term.
        taken = jnp.where(free, thresholds * (1 - masses), jnp.where(masses > 0, 0, -jnp.inf))
        left = jnp.where(free, -thresholds * masses, jnp.where(masses > 0, -jnp.inf, 0))
        payoffs = jnp.pad(jnp.cumsum(taken, axis=1), ((0, 0), (1, 0), (0, 0)))
        payoffs += jnp.pad(jax.lax.cumsum(left, axis=1, reverse=True), ((0, 0), (0, 1), (0, 0)))
        undecided = jnp.where((masses > 0) & (masses < 1), jnp.abs(thresholds), 0)
        size, residual = summarized([undecided], maxima=[violations(forest, masses)])
        rounding = 4 * ROUNDING * size
        return Separation(
            jnp.maximum(best_value(forest, payoffs), 0) + rounding, residual, resolution=2 * rounding
        )

    def differentiable(self, problem: Problem, candidate: Candidate[None]) -> Optimum:
        X = problem.structure()
        given = X.forest, problem.law, problem.masked, self.steps(X)
        return Optimum(candidate.masses, implicit(_tangent, candidate.thresholds, given))
