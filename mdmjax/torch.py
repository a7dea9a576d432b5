"""JAX functions as differentiable PyTorch functions. Needs the `torch` extra."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ._optional import require

__all__ = ["layer"]


def _to_jax(tensor: Any) -> Array:
    return jnp.from_dlpack(tensor.detach().contiguous())


@eqx.filter_jit
def _forward(function: Callable[..., PyTree], moving: list, fixed: list, tree: Any) -> tuple[PyTree, Any]:
    """The result, and the map from the cotangents of its float arrays to those of `moving`."""

    def floats_of(moving: list) -> tuple[list[Array], PyTree]:
        result = function(*jax.tree.unflatten(tree, eqx.combine(moving, fixed)))
        return [leaf for leaf in jax.tree.leaves(result) if eqx.is_inexact_array(leaf)], result

    if not jax.tree.leaves(moving):
        return floats_of(moving)[1], None
    _, pull_back, result = jax.vjp(floats_of, moving, has_aux=True)
    return result, pull_back


@jax.jit
def _backward(pull_back: Any, cotangents: list[Array]) -> list[Array | None]:
    return pull_back(cotangents)[0]


def _precision(wide: bool) -> contextlib.AbstractContextManager[Any]:
    return jax.enable_x64(True) if wide else contextlib.nullcontext()


def _call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    torch = require("torch", "torch")
    leaves, tree = jax.tree.flatten(arguments)
    wide = any(torch.is_tensor(leaf) and leaf.dtype == torch.float64 for leaf in leaves)
    tracked = [torch.is_tensor(leaf) and leaf.requires_grad and torch.is_grad_enabled() for leaf in leaves]
    with _precision(wide):
        arrays = [_to_jax(leaf) if torch.is_tensor(leaf) else leaf for leaf in leaves]
        result, pull_back = _forward(function, *eqx.partition(arrays, tracked), tree)
    found, shape = jax.tree.flatten(result)
    inputs = [leaf for leaf, flag in zip(leaves, tracked, strict=True) if flag]
    floats = [leaf for leaf in found if eqx.is_inexact_array(leaf)]
    shared = [leaf for leaf in leaves if torch.is_tensor(leaf)]
    linked = iter(_node().apply((floats, pull_back, wide, shared), *inputs))

    def to_torch(leaf: Any) -> Any:
        if eqx.is_inexact_array(leaf):
            return next(linked)
        return torch.from_dlpack(leaf) if eqx.is_array(leaf) else leaf

    return jax.tree.unflatten(shape, map(to_torch, found))


@functools.cache
def _node() -> Any:
    """The autograd function that joins results, already computed, to the tensors that they came from."""
    torch = require("torch", "torch")

    class Jax(torch.autograd.Function):  # type: ignore[name-defined]
        @staticmethod
        def forward(context: Any, computed: tuple, *inputs: Any) -> tuple:
            floats, context.pull_back, context.wide, shared = computed
            if inputs:
                # JAX reads the tensors' own memory, so PyTorch must refuse a backward pass if they change.
                context.save_for_backward(*shared)
            return tuple(map(torch.from_dlpack, floats))

        @staticmethod
        def backward(context: Any, *cotangents: Any) -> tuple:
            if torch.is_grad_enabled():
                raise RuntimeError(
                    "A layer has no second derivative in PyTorch, so create_graph=True is refused. "
                    "Take the first derivative inside the function, with jax.grad."
                )
            _ = context.saved_tensors
            with _precision(context.wide):
                gradients = _backward(context.pull_back, list(map(_to_jax, cotangents)))
            return None, *map(torch.from_dlpack, jax.tree.leaves(gradients))

    return Jax


class _Batches:
    """Calls `vmap(function)`, and pads a batch that is shorter than the last to a length already compiled."""

    def __init__(self, function: Callable[..., PyTree], in_axes: int | tuple[int | None, ...]):
        self.in_axes, self.function = in_axes, jax.vmap(function, in_axes)
        self.compiled: dict[Hashable, set[int]] = {}
        self.last = 0

    def __call__(self, *arguments: PyTree) -> PyTree:
        torch = require("torch", "torch")
        axes = self.in_axes if isinstance(self.in_axes, tuple) else (0,) * len(arguments)
        if len(axes) != len(arguments):
            raise ValueError(f"in_axes has {len(axes)} entries, but there are {len(arguments)} arguments.")
        batched = jax.tree.leaves([each for each, axis in zip(arguments, axes, strict=True) if axis == 0])
        lengths = {len(leaf) if torch.is_tensor(leaf) and leaf.ndim else None for leaf in batched}
        if len(lengths) != 1 or None in lengths:
            raise ValueError(
                "Arguments whose in_axes is 0 must be tensors of one length, but they are "
                f"{[getattr(leaf, 'shape', type(leaf).__name__) for leaf in batched]}."
            )
        count = len(batched[0])
        kind = (
            torch.is_grad_enabled(),
            *((leaf.shape[1:], leaf.dtype, leaf.requires_grad) for leaf in batched),
        )
        known = self.compiled.setdefault(kind, set())
        size = (
            min((size for size in known if size >= count), default=count) if 0 < count < self.last else count
        )
        known.add(size)
        self.last = count
        if size == count:
            return _call(self.function, *arguments)

        def padded(leaf: Any) -> Any:
            return torch.cat([leaf, leaf[-1:].detach().expand(size - count, *leaf.shape[1:])])

        longer = (
            jax.tree.map(padded, x) if axis == 0 else x for x, axis in zip(arguments, axes, strict=True)
        )
        return jax.tree.map(lambda leaf: leaf[:count], _call(self.function, *longer))


def layer(
    function: Callable[..., PyTree], in_axes: int | Sequence[int | None] | None = None
) -> Callable[..., PyTree]:
    """`function`, compiled, as a PyTorch function with gradients.

    Tensors pass by DLPack, with no copy if they are contiguous and aligned. The function runs in float64 if
    any of them has that type. Other arrays and polytopes pass as they are, and each new value of any other
    argument compiles anew. Every array in the result becomes a tensor.

    Args:
        function: A JAX function of positional arguments, which may be pytrees.
        in_axes: As in `jax.vmap`: 0, or for each argument 0 or None. `function` is then that of one example,
            and a last, shorter batch compiles nothing. By default it is called on the arguments whole.
    """
    require("torch", "torch")
    if in_axes is None:
        return functools.partial(_call, function)
    axes = tuple(in_axes) if isinstance(in_axes, Sequence) else in_axes
    if any(axis not in (0, None) for axis in (axes if isinstance(axes, tuple) else [axes])):
        raise ValueError(f"in_axes = {in_axes!r}, but a batch must lie on axis 0, and None marks no batch.")
    return _Batches(function, axes)
