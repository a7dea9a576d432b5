"""Methods of a marginal as single compiled programs, so that calls outside `jit` stay cheap."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from .._jax.modes import standard_modes
from .._numerics.arrays import as_numbers, joint_shape, promote
from ._batched import Batched

Method = TypeVar("Method", bound=Callable[..., Any])


def compiled(method: Method, static_argnums: int | tuple[()] = ()) -> Method:
    """Jit a method, so that it is traced once for each shape, under standard promotion."""
    return cast(Method, standard_modes(jax.jit(method, static_argnums=static_argnums, inline=True)))


def elementwise(method: Method) -> Method:
    """Jit a method, give it arguments of the marginal's float type, and broadcast its results."""
    name = method.__name__
    argument_names = method.__code__.co_varnames[1 : method.__code__.co_argcount]

    def run(c: Batched, *args: Any) -> Any:
        c, args = promote((c, args))
        shapes = {argument: x.shape for argument, x in zip(argument_names, args, strict=False)}
        shape = joint_shape(name, {"the marginal": c.shape, **shapes})
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), method(c, *args))

    run.__name__ = name
    jitted = compiled(run)

    @functools.wraps(method)
    def call(c: Batched, *args: Any, **named: Any) -> Any:
        args += tuple(named.pop(key) for key in argument_names[len(args) :] if key in named)
        if named:
            raise TypeError(f"{name}() got an unexpected keyword argument {next(iter(named))!r}")
        return jitted(c, *(as_numbers(x, f"The argument of {name}") for x in args))

    return cast(Method, call)
