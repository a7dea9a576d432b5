"""The compiled questions about one block. Each is a weighted mean over the types of people."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mdmjax._jax.modes import standard_modes
from mdmjax._numerics.reductions import summed
from mdmjax.choice._models.interface import Block, ByType, Draws, Vector
from mdmjax.choice._models.structure import Structure
from mdmjax.choice._questions.market import Dependence, Table

Sums = TypeVar("Sums")


def _over_chunks(structure: Structure, function: Callable[[Draws | None], Sums]) -> Sums:
    if structure.tastes.draws is None:
        return function(None)
    parts = jax.lax.map(jax.checkpoint(function), structure.tastes.draws)
    return jax.tree.map(lambda part: part.sum(axis=0), parts)


def _mean(
    structure: Structure, parameters: Vector, block: Block, chunk: Draws | None, values: Array
) -> Array:
    """The chunk's part of the mean of `values`, whose last axes are types and cases."""
    weights = jnp.exp(structure.log_weights(parameters, block, chunk))
    return summed(jnp.where(weights > 0, weights * values, 0), values.ndim - 2)


def _chances(
    structure: Structure, parameters: Vector, block: Block, chunk: Draws | None, shifts: Array | float = 0.0
) -> Table:
    utilities = structure.utilities(parameters, block, chunk) + shifts
    return _mean(
        structure,
        parameters,
        block,
        chunk,
        jnp.exp(structure.log_probabilities(parameters, utilities, block)),
    )


def people(block: Block) -> Float[Array, " n"]:
    return block.weights * summed(block.counts)


@jax.jit
@standard_modes
def utilities(structure: Structure, parameters: Vector, block: Block) -> Table:
    def of_chunk(chunk: Draws | None) -> Table:
        return _mean(structure, parameters, block, chunk, structure.utilities(parameters, block, chunk))

    return _over_chunks(structure, of_chunk)


@jax.jit
@standard_modes
def probabilities(structure: Structure, parameters: Vector, block: Block) -> Table:
    return _over_chunks(structure, lambda chunk: _chances(structure, parameters, block, chunk))


@jax.jit
@standard_modes
def response(
    structure: Structure, parameters: Vector, block: Block, dependence: Dependence | None
) -> tuple[Float[Array, " j"], Float[Array, "j j"]]:
    """Total demand, and at `[i, j]` its slope for i in the logarithm of j's column, or else j's utility."""

    def of_chunk(chunk: Draws | None) -> tuple[Array, Array]:
        def demand(moves: Float[Array, " j"]) -> Array:
            if dependence is None:
                return _chances(structure, parameters, block, chunk, moves[:, None, None]) @ people(block)
            moved = dependence.changed(block, lambda values, _: values * (1 + moves[:, None]))
            return _chances(structure, parameters, moved, chunk) @ people(block)

        total, derivative = jax.linearize(demand, jnp.zeros(len(block.available)))
        # One column at a time: all at once would hold N x J x J numbers.
        return total, jax.lax.map(derivative, jnp.eye(len(total))).T

    return _over_chunks(structure, of_chunk)


@jax.jit
@standard_modes
def surplus_change(parameters: Vector, *sides: tuple[Structure, Block, Dependence]) -> tuple[Array, Array]:
    """Each case's gain in money, and the weight of its types for whom a price is no burden."""

    def of_side(
        structure: Structure, block: Block, dependence: Dependence, chunk: Draws | None
    ) -> tuple[Array, ...]:
        def dearer(rise: Array) -> ByType:
            moved = dependence.changed(block, lambda values, mask: values + rise * mask)
            return structure.utilities(parameters, moved, chunk)

        utilities, slopes = jax.jvp(dearer, (0.0,), (1.0,))
        chances = jnp.exp(structure.log_probabilities(parameters, utilities, block))
        priced = jnp.where(
            (slopes != 0) & block.available[:, None], chances + jnp.finfo(chances.dtype).tiny, 0
        )
        return (
            structure.expected_best(parameters, utilities, chances, block),
            -summed(priced * slopes),
            summed(priced),
        )

    def of_chunk(chunk: Draws | None) -> tuple[Array, Array]:
        before, after = (of_side(*side, chunk) for side in sides)
        money, gain = (before[1] + after[1]) / (before[2] + after[2]), after[0] - before[0]
        parts = jnp.where(gain == 0, 0, gain / money), (gain != 0) & ~(money > 0) | (money < 0)
        return tuple(_mean(sides[0][0], parameters, sides[0][1], chunk, part) for part in parts)  # type: ignore[return-value]

    return _over_chunks(sides[0][0], of_chunk)


@jax.jit
@standard_modes
def types(structure: Structure, parameters: Vector, block: Block, chunk: Draws | None) -> tuple[Array, Array]:
    """The types' coefficients, as features by types by members, and each type's number of people."""
    weights = jnp.exp(structure.log_weights(parameters, block, chunk))
    return structure.coefficients(parameters, block, chunk), weights * block.weights
