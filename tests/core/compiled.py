"""The few compiled programs that the tests share. X, eps and all parameters are arguments."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mdmjax as mdm

from .laws import Laws


def outputs(solution):
    """The value, and one fixed combination of the persistence that stands for all of it."""
    flat = solution.persistence.reshape(*solution.value.shape, -1)
    weights = np.sin(np.arange(flat.shape[-1]) ** 2).astype(flat.dtype)
    return jnp.stack([solution.value, jnp.sum(flat * weights, axis=-1)], axis=-1)


def outputs_and_solution(laws, eps, X, family="mixed", **options):
    solution = mdm.solve(laws.marginal(X.shape, family), X, eps=eps, **options)
    return outputs(solution), solution


class Probe(NamedTuple):
    """A solution, and the Jacobians of its `outputs`."""

    solution: mdm.Solution
    by_laws: Laws
    by_eps: np.ndarray


@jax.jit
def _probe_program(laws, eps, X, max_steps):
    function = functools.partial(outputs_and_solution, X=X, max_steps=max_steps)
    jacobians, solution = jax.jacrev(function, (0, 1), has_aux=True)(laws, eps)
    return Probe(solution, *jacobians)


def probe(X, laws, eps=0.0, max_steps=200):
    return jax.device_get(_probe_program(laws, laws.loc.dtype.type(eps), X, max_steps))


def solved(X, laws, eps=0.0, max_steps=200):
    return probe(X, laws, eps, max_steps).solution


@jax.jit
def batch_program(laws, eps, X):
    def total(laws):
        solution = mdm.solve(laws.marginal(X.shape, "mixed"), X, eps=eps)
        return solution.value.sum(), solution

    return jax.grad(total, has_aux=True)(laws)


def solved_batch(X, laws, eps=0.0):
    """The gradients of the values, and the solution, with or without leading batch axes."""
    return jax.device_get(batch_program(laws, laws.loc.dtype.type(eps), X))
