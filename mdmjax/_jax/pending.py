"""Going on with only those problems of a batch that are unfinished."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from .loops import cond, varying_like, while_loop
from .modes import standard_modes

Results = TypeVar("Results")

_LANES = 8192  # an accelerator takes about as long over this many problems as over one

# A call that is traced only while lowering, when the devices are known. `function(least_width, *arguments)`
# returns new values for the first `count` arguments.
_deferred_p = Primitive("mdmjax_deferred")
_deferred_p.multiple_results = True


def _lower(context: Any, *arguments: Any, function: Callable[..., Any], count: int) -> Any:
    module = context.module_context
    least = 0 if tuple(module.platforms) == ("cpu",) else _LANES
    least = least if getattr(module.axis_context, "num_devices", 0) == 1 else sys.maxsize
    return mlir.lower_fun(functools.partial(function, least), multiple_results=True)(context, *arguments)


def _batch(
    arguments: Sequence[Array], axes: Sequence[int | None], *, function: Callable[..., Any], count: int
) -> tuple[list[Array], list[int]]:
    given = list(zip(arguments, axes, strict=True))
    size = next(argument.shape[axis] for argument, axis in given if axis is not None)
    results = [batching.bdim_at_front(*each, size) for each in given[:count]]

    def each(least_width: int, *arguments: Array) -> list[Array]:
        return jax.vmap(functools.partial(function, least_width), (*[0] * count, *axes[count:]))(*arguments)

    return _deferred_p.bind(*results, *arguments[count:], function=each, count=count), [0] * count


_deferred_p.def_impl(lambda *arguments, function, count: function(sys.maxsize, *arguments))
_deferred_p.def_abstract_eval(lambda *types, function, count: types[:count])
mlir.register_lowering(_deferred_p, _lower)
batching.primitive_batchers[_deferred_p] = _batch


def _in_turns(
    function: Callable[[PyTree], Results], problems: PyTree, pending: Array, results: Results, width: int
) -> Results:
    count = len(pending)
    if width >= count:
        merged = functools.partial(jax.tree.map, functools.partial(jnp.where, pending))
        return cond(pending.any(), lambda: merged(function(problems), results), lambda: results)

    def advance(state: tuple[Array, Results]) -> tuple[Array, Results]:
        pending, results = state
        ranks = jnp.where(pending, jnp.cumsum(pending, dtype=jnp.int32) - 1, width)
        places = jnp.arange(count, dtype=jnp.int32)
        # Spare places repeat a pending problem, and so add no step.
        chosen = jnp.full(width, jax.lax.argmax(pending, 0, jnp.int32)).at[ranks].set(places, mode="drop")
        found = function(jax.tree.map(lambda x: x[..., chosen] if x.shape[-1] == count else x, problems))
        taken, ranks = ranks < width, jnp.minimum(ranks, width - 1)
        return pending & ~taken, jax.tree.map(lambda a, b: jnp.where(taken, a[..., ranks], b), found, results)

    return while_loop(lambda state: state[0].any(), advance, (pending, results), problems)[1]


def on_pending(
    function: Callable[[PyTree, PyTree], Results],
    shared: PyTree,
    problems: PyTree,
    pending: Array,
    results: Results,
    width: int,
) -> Results:
    """`results`, with `function(shared, problems)` in place for those that are `pending`, `width` at a time.

    The batch is the last axis, which may have length 1 in `problems`. A sharded batch must not be gathered,
    so there `function` gets every problem. It has no derivative, and may close over nothing traced.
    """
    given = shared, problems, pending
    leaves, structure = jax.tree.flatten((varying_like(results, given), *given))

    @standard_modes
    def flat(least_width: int, *leaves: Array) -> list[Array]:
        results, shared, problems, pending = jax.tree.unflatten(structure, leaves)
        solve = functools.partial(function, shared)
        return jax.tree.leaves(_in_turns(solve, problems, pending, results, max(width, least_width)))

    found = _deferred_p.bind(*leaves, function=flat, count=len(jax.tree.leaves(results)))
    return jax.tree.unflatten(jax.tree.structure(results), found)
