"""Working whatever modes the caller, or the device, has set."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def standard_modes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` under JAX's standard rank and dtype promotion, and with full-precision products.

    A GPU otherwise keeps ten bits of each float32 factor, in a user's oracle or objective too.
    A derivative rule needs it too: JAX traces the rule later, under the modes of whoever differentiates.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*arguments, **options)

    return call
