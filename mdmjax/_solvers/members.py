"""For methods that take the problems of a batch one by one, since each has a state of its own."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..marginals import Marginal
from .interface import Task
from .tolerances import Tolerances

Result = TypeVar("Result")


class Member(NamedTuple):
    """One problem. Its law has the shape (n, 1)."""

    law: Marginal
    masked: Bool[Array, " n"]
    eps: Float[Array, ""] | None
    spread: Float[Array, ""]
    tolerances: Tolerances
    max_steps: Array


def batch_first(law: Marginal) -> Marginal:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 2, 0), law)


def members_of(task: Task) -> Member:
    """With the batch on the first axis."""
    problem = task.given
    return Member(
        batch_first(task.law),
        problem.masked.T,
        task.eps,
        task.scales.spread,
        task.tolerances,
        problem.max_steps,
    )


def each(function: Callable[..., Result], *members: PyTree) -> Result:
    """Apply a function of one problem along the first axis of every array."""
    if len(jax.tree.leaves(members)[0]) > 1:
        return jax.vmap(function)(*members)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], members)))
