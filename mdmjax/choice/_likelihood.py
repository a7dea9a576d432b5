"""The passes over the data that estimation needs, a block of cases at a time so that memory stays flat."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mdmjax.choice._kernel import log_choice_probabilities
from mdmjax.choice._shards import Layout, sum_over_shards
from mdmjax.marginals import Marginal
from mdmjax.marginals._contract import reshaped

# Feature values in a block: few enough that its derivatives stay in the processor's cache.
_BLOCK_VALUES = 2**17


class Cases(NamedTuple):
    """The arrays of a `Data`."""

    features: Array
    chosen: Array
    available: Array
    weights: Array


class _Block(NamedTuple):
    """Some cases in float64, on the last axis, which is the one that XLA vectorizes."""

    features: Float[Array, "k j n"]  # less those of one available alternative, so that offsets cancel exactly
    counts: Float[Array, "j n"]
    available: Bool[Array, "j n"]
    weights: Float[Array, " n"]


class Derivatives(NamedTuple):
    """The log-likelihood, and the sum over choices of the outer product of their weighted scores."""

    value: Any
    gradient: Any
    hessian: Any
    score_products: Any


def _block(cases: Cases, start: Any, size: int, done: Any) -> _Block:
    features, chosen, available, weights = (jax.lax.dynamic_slice_in_dim(a, start, size) for a in cases)
    available = available.T
    options = jnp.arange(len(available))[:, None]
    features = features.astype(float)
    origin = jnp.take_along_axis(features, available.argmax(axis=0)[:, None, None], axis=1, mode="clip")
    features = jnp.where(available, (features - origin).T, 0.0)
    counts = (options == chosen if chosen.ndim == 1 else chosen.T).astype(float)
    # The last block overlaps the one before it, which saves padding a copy of the data.
    weights = jnp.where(start + jnp.arange(size) >= done, weights.astype(float), 0.0)
    return _Block(features, jnp.where(weights > 0, counts, 0.0), available, weights)


def _sum_blocks(per_block: Callable, layout: Layout | None, cases: Cases, shared: Any) -> tuple[Any, Any]:
    """Add up the first result of `per_block(block, shared)`, and join the second, a row for each case."""

    def local(cases: Cases, shared: Any) -> tuple[Any, Any]:
        n, j, k = cases.features.shape
        blocks = -(-n // max(_BLOCK_VALUES // (j * k), 64))
        size = -(-n // blocks)
        starts = jnp.minimum(jnp.arange(blocks) * size, n - size)
        sums, rows = jax.lax.map(
            lambda i: per_block(_block(cases, starts[i], size, i * size), shared), jnp.arange(blocks)
        )

        def joined(rows: Array) -> Array:
            return jnp.concatenate([rows[:-1].reshape(-1, *rows.shape[2:]), rows[-1, blocks * size - n :]])

        return jax.tree.map(lambda s: s.sum(axis=0), sums), jax.tree.map(joined, rows)

    return sum_over_shards(local, layout, cases, shared)


@partial(jax.jit, static_argnums=0)
def design_moments(layout: Layout | None, cases: Cases) -> tuple[Array, Array]:
    """The weighted number of choices, and the Gram matrix of the features' differences within cases."""

    def per_block(block: _Block, _: None) -> tuple[Any, None]:
        choices = block.weights * block.counts.sum(axis=0)
        weighted = block.features * jnp.sqrt(choices / block.available.sum(axis=0))
        return (choices.sum(), jnp.einsum("kjn,ljn->kl", weighted, weighted)), None

    return _sum_blocks(per_block, layout, cases, None)[0]


@partial(jax.jit, static_argnums=(0, 4))
def derivatives(
    layout: Layout | None, cases: Cases, parameters: Array, noise: Marginal, edges: bool
) -> tuple[Derivatives, Float[Array, "n p"]]:
    """The log-likelihood's derivatives, and each case's score.

    `parameters` holds the coefficients and then, if they are learned, the logarithms of the scales.
    """
    return _sum_blocks(partial(_block_derivatives, edges), layout, cases, (parameters, noise))


def _block_derivatives(
    edges: bool, block: _Block, shared: tuple[Array, Marginal]
) -> tuple[Derivatives, Array]:
    parameters, noise = shared
    k = len(block.features)
    noise = reshaped(noise, (-1, 1))
    weighted_counts = block.weights * block.counts

    def log_likelihood(parameters: Array) -> tuple[Array, Array]:
        scaled = noise if len(parameters) == k else noise * jnp.exp(parameters[k:, None])
        utilities = jnp.tensordot(parameters[:k], block.features, 1)
        log_p = log_choice_probabilities(utilities, scaled, block.available, edges)
        log_p = jnp.where(block.counts > 0, log_p, 0.0)
        return jnp.sum(weighted_counts * log_p), log_p

    def along(direction: Array) -> Any:
        return jax.jvp(jax.grad(log_likelihood, has_aux=True), (parameters,), (direction,))

    (gradient, log_p), (hessian, scores) = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(parameters)))
    # Weights are sampling weights, and are squared. Counts are of independent choices, and are not.
    rooted = scores * (block.weights * jnp.sqrt(block.counts))
    products = jnp.einsum("pjn,qjn->pq", rooted, rooted)
    case_scores = jnp.sum(scores * weighted_counts, axis=1).T
    return Derivatives(jnp.sum(weighted_counts * log_p), gradient, hessian, products), case_scores


@partial(jax.jit, static_argnums=(0, 1))
def cluster_sums(layout: Layout | None, clusters: int, scores: Array, members: Array) -> Array:
    """The sum of the cases' scores within each cluster."""

    def local(rows: tuple[Array, Array], _: None) -> tuple[Array, None]:
        return jax.ops.segment_sum(*rows, num_segments=clusters), None

    return sum_over_shards(local, layout, (scores, members), None)[0]


@partial(jax.jit, static_argnums=0)
def wins_and_losses(layout: Layout | None, cases: Cases, direction: Array) -> tuple[Array, Array]:
    """With `direction` as the coefficients, how far in all the choices beat and trail their rivals."""

    def per_block(block: _Block, direction: Array) -> tuple[Any, None]:
        utilities = jnp.tensordot(direction, block.features, 1)
        chosen = block.counts > 0
        best = jnp.max(utilities, axis=0, where=block.available, initial=-jnp.inf)
        worst = jnp.min(utilities, axis=0, where=block.available, initial=jnp.inf)
        return (jnp.sum(utilities - worst, where=chosen), jnp.sum(best - utilities, where=chosen)), None

    return _sum_blocks(per_block, layout, cases, direction)[0]
