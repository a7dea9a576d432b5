"""A traced function that `jit` recognizes again by what it computes.

The objective is traced on every call, because what it reads from its surroundings may have changed. Only
compilation is cached.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array

from .._jax.primitives import with_constants_first

# Each trace makes these anew. They matter only to a derivative, and none is taken of a `Traced`.
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def _fingerprint(item: Any) -> Hashable:
    """Equal only for parts of a jaxpr that compute the same."""
    if isinstance(item, tuple | list):
        return type(item), *map(_fingerprint, item)
    if isinstance(item, jax.core.Tracer):
        return object()
    if eqx.is_array(item) or isinstance(item, float):
        is_key = jax.dtypes.issubdtype(jax.typeof(item).dtype, jax.dtypes.prng_key)
        return jax.typeof(item), np.asarray(jax.random.key_data(item) if is_key else item).tobytes()
    if not hasattr(item, "eqns"):
        return item
    numbers: dict[Any, int] = {}

    def variables(each: list[Any]) -> Hashable:
        return tuple(
            (
                v.aval,
                _fingerprint(np.asarray(v.val))
                if isinstance(v, Literal)
                else numbers.setdefault(v, len(numbers)),
            )
            for v in each
        )

    def equation(eqn: Any) -> Hashable:
        params = [(name, value) for name, value in eqn.params.items() if name not in _DERIVATIVE_RULES]
        return eqn.primitive, variables(eqn.invars), variables(eqn.outvars), _fingerprint(params)

    inputs, body = variables([*item.constvars, *item.invars]), tuple(map(equation, item.eqns))
    return inputs, body, variables(item.outvars), _fingerprint(list(getattr(item, "consts", ())))


@dataclasses.dataclass(frozen=True)
class _Program:
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    fingerprint: Hashable = dataclasses.field(repr=False)


class Traced(eqx.Module):
    """An objective's value and gradient. The leaves are the arrays that it closes over."""

    constants: list[Array]
    program: _Program = eqx.field(static=True)

    def __init__(self, objective: Callable[[Array], Array], x: Array):
        closed = jax.make_jaxpr(jax.value_and_grad(objective))(x)
        # As arguments, the constants stay out of the fingerprint.
        jaxpr = with_constants_first(closed.jaxpr)
        self.constants, self.program = list(closed.consts), _Program(jaxpr, _fingerprint(jaxpr))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        value, slope = jax.core.eval_jaxpr(self.program.jaxpr, (), *self.constants, x)
        return value, slope
