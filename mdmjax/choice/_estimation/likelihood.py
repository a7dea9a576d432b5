"""The log-likelihood of one block, and its derivatives.

An *outcome* is what has a likelihood of its own: all the choices of a member, or with counts, the choice of
one alternative in one case. Its likelihood is a weighted mean over the types of people.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdmjax._numerics.promotion import standard_promotion
from mdmjax._numerics.reductions import summed
from mdmjax._solvers.threshold.balance import log_sum
from mdmjax.choice._models.interface import Block, ByType, Vector
from mdmjax.choice._models.structure import Structure

_IMPOSSIBLE = -1e100  # the logarithm of a probability of 0, kept finite so that it can be multiplied by 0
_LEAST_POSSIBLE = -1e50
Outcomes = Float[Array, "u m"]


class Derivatives(NamedTuple):
    """The log-likelihood, and the sum over outcomes of the outer product of their weighted scores."""

    value: Array
    gradient: Array
    hessian: Array
    score_products: Array


def possible(logs: np.ndarray) -> np.ndarray:
    """Sums of log-likelihoods, with -inf where one of the probabilities was 0."""
    return np.where(logs < _LEAST_POSSIBLE, -np.inf, logs)


def joint_logs(
    structure: Structure, parameters: Vector, block: Block, chunk: Array | int, counted: bool
) -> Float[Array, "r u m"]:
    """For each type of the chunk, the logarithm of its weight times each outcome's likelihood."""
    logs = structure.log_probabilities(parameters, structure.utilities(parameters, block, chunk), block)
    logs = jnp.where(block.counts[:, None] > 0, jnp.maximum(logs, _IMPOSSIBLE), 0)
    logs = logs.swapaxes(0, 1) if counted else block.per_member(summed(logs))[:, None]
    return logs + structure.log_weights(parameters, block, chunk)[:, None]


def _chunk_logs(
    structure: Structure, parameters: Vector, block: Block, chunk: Array | int, counted: bool
) -> Outcomes:
    joint = joint_logs(structure, parameters, block, chunk, counted)
    return joint[0] if len(joint) == 1 else log_sum(joint)


def outcome_logs(
    structure: Structure, parameters: Vector, block: Block, chunks: Array | int, counted: bool
) -> Outcomes:
    """The outcomes' log-likelihoods, from the first `chunks` of types."""
    if structure.tastes.chunks == 1:
        return _chunk_logs(structure, parameters, block, 0, counted)

    def add(chunk: Array, logs: Outcomes) -> Outcomes:
        return jnp.logaddexp(logs, _chunk_logs(structure, parameters, block, chunk, counted))

    return jax.lax.fori_loop(0, chunks, add, jnp.full_like(_frequencies(block, counted), -jnp.inf))


def _frequencies(block: Block, counted: bool) -> Outcomes:
    return block.counts if counted else jnp.ones_like(block.weights)[None]


@partial(jax.jit, static_argnames="counted")
@standard_promotion
def member_logs(
    structure: Structure, parameters: Vector, block: Block, *, counted: bool
) -> Float[Array, " m"]:
    """Each member's weighted log-likelihood."""
    logs = outcome_logs(structure, parameters, block, structure.tastes.chunks, counted)
    return block.weights * summed(_frequencies(block, counted) * logs)


def _logit_chunk(
    structure: Structure, parameters: Vector, block: Block, chunk: Array, logs: Outcomes, scale: Array
) -> tuple[Array, Float[Array, "p 1 m"]]:
    """A chunk's part of the mixed logit's sums, in closed form: half the cost of differentiating twice."""

    def utilities(parameters: Vector) -> ByType:
        return structure.utilities(parameters, block, chunk)

    values, along = jax.linearize(utilities, parameters)
    slopes = jax.vmap(along)(jnp.eye(len(parameters)) / scale)
    log_chances, picked = structure.log_probabilities(parameters, values, block), block.counts[:, None]
    joint = block.per_member(summed(jnp.where(picked > 0, log_chances, 0))) + structure.log_weights(
        parameters, block, chunk
    )
    posterior, chances = jnp.exp(joint - logs), jnp.exp(log_chances)
    weights = block.per_case(posterior * block.weights) * summed(block.counts)
    centred = slopes - summed(chances * slopes, 1)[:, None]
    scores = block.per_member(summed(picked * centred, 1))
    rooted = centred * jnp.sqrt(weights * chances)
    hessian = jnp.einsum("prm,qrm->pq", scores * (posterior * block.weights), scores)
    # In two steps, since flattening the cases with another axis would stop their loop from vectorizing.
    hessian -= jnp.einsum("pjrn,qjrn->jrpq", rooted, rooted).sum(axis=(0, 1))
    if not structure.tastes.is_linear:
        hessian += jax.hessian(
            lambda point: jnp.vdot(weights * (picked - chances), utilities(point)) / scale
        )(parameters)
    return hessian, jnp.einsum("prm,rm->pm", scores, posterior)[:, None]


@partial(jax.jit, static_argnames="counted")
@standard_promotion
def derivatives(
    structure: Structure, parameters: Vector, block: Block, chunks: Array | int, *, counted: bool
) -> tuple[Derivatives, Float[Array, "p m"]]:
    """The derivatives, and each member's weighted score."""
    frequencies = _frequencies(block, counted)
    weights = frequencies * block.weights

    def of_chunk(chunk: Array | int, logs: Outcomes | None) -> tuple[Outcomes, Outcomes, Array, Array]:
        """The chunk's log-likelihoods, its share of the whole `logs`, a Hessian, and its scores."""

        def total(parameters: Vector) -> tuple[Array, tuple[Outcomes, Outcomes]]:
            own = _chunk_logs(structure, parameters, block, chunk, counted)
            share = jnp.ones_like(own) if logs is None else jnp.exp(jax.lax.stop_gradient(own) - logs)
            return jnp.vdot(weights * share, own), (own, share)

        (_, (own, share)), along = jax.linearize(jax.grad(total, has_aux=True), parameters)
        # One direction at a time stays in cache, and needs none of the transposes that a batch of them would.
        hessian, (scores, _) = jax.lax.map(along, jnp.eye(len(parameters)))
        return own, share, hessian, scores

    def products(scores: Array, weights: Outcomes) -> Array:
        return jnp.einsum("pum,qum->pq", scores * weights, scores)

    if structure.tastes.chunks == 1:
        logs, _, hessian, scores = of_chunk(0, None)
    else:
        # A first pass finds each chunk's share of the likelihood, so that none has to be kept for the second.
        logs = outcome_logs(structure, parameters, block, chunks, counted)

        def add(chunk: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            if (scale := structure.logit_scale()) is not None and not counted:
                return jax.tree.map(
                    jnp.add, sums, _logit_chunk(structure, parameters, block, chunk, logs, scale)
                )
            _, share, hessian, scores = of_chunk(chunk, logs)
            return sums[0] + hessian + products(scores, weights * share), sums[1] + share * scores

        zeros = jnp.zeros((len(parameters),) * 2), jnp.zeros((len(parameters), *logs.shape))
        hessian, scores = jax.lax.fori_loop(0, chunks, add, zeros)
        hessian -= products(scores, weights)
    by_member = jnp.sum(scores * weights, axis=1)
    # Weights are sampling weights, and are squared. Counts are of independent choices, and are not.
    sums = Derivatives(
        jnp.vdot(weights, logs), by_member.sum(axis=1), hessian, products(scores, weights * block.weights)
    )
    return sums, by_member
