"""The log-likelihood of one block, and its derivatives, for one chunk of draws.

An *outcome* is what has a likelihood of its own: all the choices of a member, or with counts, the choice of
one alternative in one case. Its likelihood is a weighted sum over classes or draws.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdmjax._jax.modes import standard_modes
from mdmjax._numerics.reductions import summed
from mdmjax._solvers.threshold.balance import log_sum
from mdmjax.choice._models.interface import Block, Draws, Vector
from mdmjax.choice._models.structure import Structure

_IMPOSSIBLE = -1e100  # the logarithm of a probability of 0, kept finite so that it can be multiplied by 0
_LEAST_POSSIBLE = -1e50
Outcomes = Float[Array, "u m"]
Joint = Float[Array, "r u m"]


def possible(logs: np.ndarray) -> np.ndarray:
    """Sums of log-likelihoods, with -inf where one of the probabilities was 0."""
    return np.where(logs < _LEAST_POSSIBLE, -np.inf, logs)


class Likelihood:
    """Of any model, by automatic differentiation. With `counted`, the block holds counts or shares."""

    def __init__(self, block: Block, *, counted: bool) -> None:
        self.block, self.counted = block, counted

    def joint_logs(
        self, structure: Structure, parameters: np.ndarray, draws: Any, *, slopes: bool = False
    ) -> tuple:
        """The log of each type's weight times each outcome's likelihood, and its `slopes` in the draws."""
        # One program serves with and without slopes, since a second would cost more to compile than it saves.
        return jax.device_get(_joint_logs(structure, parameters, self.block, draws, counted=self.counted))

    def derivatives(self, structure: Structure, parameters: np.ndarray, draws: Any, whole: Any) -> tuple:
        """`whole`, and this chunk's terms of each likelihood's Hessian and gradient, divided by it.

        The Hessians are summed over the outcomes, with their weights. `whole` holds the
        log-likelihoods over all the chunks; with None, this is the only one.
        """
        return jax.device_get(
            _derivatives(structure, parameters, self.block, draws, whole, counted=self.counted)
        )


def _joint(
    structure: Structure, parameters: Vector, block: Block, draws: Draws | None, counted: bool
) -> Joint:
    logs = structure.log_probabilities(parameters, structure.utilities(parameters, block, draws), block)
    logs = jnp.where(block.counts[:, None] > 0, jnp.maximum(logs, _IMPOSSIBLE), 0)
    logs = logs.swapaxes(0, 1) if counted else block.per_member(summed(logs))[:, None]
    return logs + structure.log_weights(parameters, block, draws)[:, None]


@partial(jax.jit, static_argnames="counted")
@standard_modes
def _joint_logs(
    structure: Structure, parameters: Vector, block: Block, draws: Draws | None, *, counted: bool
) -> tuple[Joint, Float[Array, "d r m"] | None]:
    if draws is None or counted:
        return _joint(structure, parameters, block, draws, counted), None
    joint, pull_back = jax.vjp(
        lambda normals: _joint(structure, parameters, block, draws._replace(normals=normals), counted),
        draws.normals,
    )
    return joint, pull_back(jnp.ones_like(joint))[0]


@partial(jax.jit, static_argnames="counted")
@standard_modes
def _derivatives(
    structure: Structure,
    parameters: Vector,
    block: Block,
    draws: Draws | None,
    logs: Outcomes | None,
    *,
    counted: bool,
) -> tuple[Outcomes, Float[Array, "p p"], Float[Array, "p u m"]]:
    weights = block.counts * block.weights if counted else block.weights[None]

    def total(parameters: Vector) -> tuple[Array, tuple[Outcomes, Outcomes]]:
        joint = _joint(structure, parameters, block, draws, counted)
        whole = logs
        if whole is None:
            whole = jax.lax.stop_gradient(joint[0] if len(joint) == 1 else log_sum(joint))
        ratios = summed(jnp.exp(joint - whole))
        return jnp.vdot(weights, ratios), (whole, ratios)

    (_, (whole, _)), along = jax.linearize(jax.grad(total, has_aux=True), parameters)
    # One direction at a time stays in cache, and needs none of the transposes that a batch of them would.
    second, (_, scores) = jax.lax.map(along, jnp.eye(len(parameters)))
    return whole, second, scores
