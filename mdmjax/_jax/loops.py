"""Loops over steps and over batches, which behave under `shard_map` and `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .modes import standard_modes

KEPT = "mdmjax_kept"  # the checkpoint name of results that a backward pass should not find again
_LARGE = 2**15

State = TypeVar("State")


def _varying_axes(tree: Any) -> frozenset[Any]:
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def varying_like(state: State, inputs: Any) -> State:
    """Mark `state` as varying across devices wherever it or `inputs` does, as `shard_map` requires."""
    axes = _varying_axes((state, inputs))

    def mark(leaf: Any) -> Any:
        missing = tuple(axes - _varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, state)


def while_loop(
    keep_going: Callable[[State], Any], advance: Callable[[State], State], state: State, inputs: Any = ()
) -> State:
    """`lax.while_loop` whose first state may hold constants; `inputs` are what `advance` closes over."""
    first = varying_like(state, inputs)
    return jax.lax.while_loop(keep_going, lambda current: varying_like(advance(current), first), first)


def batched_while_loop(
    going: Callable[[State], Array], advance: Callable[[State], State], state: State, inputs: Any = ()
) -> State:
    """`while_loop` for as long as any problem is `going`, in float64.

    A CPU compiles a kernel for each array of the state, so those with one number a problem travel as one.
    """
    leaves, structure = jax.tree.flatten(state)
    batch = going(state).shape
    rows = [index for index, leaf in enumerate(leaves) if leaf.shape == batch]

    def packed(state: State) -> tuple[Array, list[Array | None]]:
        found = jax.tree.leaves(state)
        # Unlike a stack, this fuses with the work on every row.
        table = jnp.zeros((len(rows), *batch), jnp.float64)
        for place, index in enumerate(rows):
            table = jnp.where(np.arange(len(rows))[:, None] == place, found[index], table)
        return table, [None if index in rows else leaf for index, leaf in enumerate(found)]

    def unpacked(carried: tuple[Array, list[Array | None]]) -> State:
        own = {index: row.astype(leaves[index].dtype) for index, row in zip(rows, carried[0], strict=True)}
        return jax.tree.unflatten(structure, [own.get(index, leaf) for index, leaf in enumerate(carried[1])])

    last = while_loop(
        lambda now: going(unpacked(now)).any(),
        lambda now: packed(advance(unpacked(now))),
        packed(state),
        inputs,
    )
    return unpacked(last)


def cond(
    flag: Array, if_true: Callable[..., State], if_false: Callable[..., State], *operands: PyTree
) -> State:
    """`lax.cond` whose branches may return constants. Under `shard_map` the results vary as `flag` does."""

    def varying(branch: Callable[..., State]) -> Callable[..., State]:
        return lambda *given: varying_like(branch(*given), (flag, operands))

    return jax.lax.cond(flag, varying(if_true), varying(if_false), *operands)


def by_platform(on_cpu: Callable[..., State], elsewhere: Callable[..., State], *arguments: PyTree) -> State:
    """The choice is made while lowering, so a program never depends on the machine that traced it."""
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)


def with_axis_moved(values: Array, source: int, destination: int) -> Array:
    """`moveaxis`. A CPU would fuse it with the work on both sides, and then vectorize none of that."""

    def move(values: Array) -> Array:
        return jnp.moveaxis(values, source, destination)

    def apart(values: Array) -> Array:
        # Nothing fuses across a branch. A constant array settles this one, and stays constant.
        # Its result is flat, or else the compiler would only change the layout.
        flat = cond(values[(0,) * values.ndim] == 0, *[lambda values: move(values).ravel()] * 2, values)
        return flat.reshape(jax.eval_shape(move, values).shape)

    if values.size < _LARGE or 1 in (values.shape[source], values.size // values.shape[source]):
        return move(values)
    return by_platform(apart, move, values)


def map_batched(function: Callable[..., Any], batched: Any, arguments: Any) -> Any:
    """Apply `function` to each member in turn; `batched` says which leaves have a leading batch axis."""
    leaves, structure = jax.tree.flatten(arguments)
    flags = jax.tree.leaves(batched)

    def member(slices: list[Any]) -> Any:
        remaining = iter(slices)
        merged = [next(remaining) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.lax.map(member, [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag])


def one_at_a_time(function: Callable[..., Any], calls_host: bool = False) -> Callable[..., Any]:
    """On a CPU, make `vmap(function)` a loop: each member stays in cache and stops when it is done.

    If it `calls_host`, it is a loop on any device. A batch would go on calling for members that are done.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def in_turn(*each: PyTree) -> PyTree:
            return map_batched(wrapped, batched, each)

        together = jax.vmap(function, jax.tree.map(lambda flag: 0 if flag else None, tuple(batched)))
        results = in_turn(*arguments) if calls_host else by_platform(in_turn, together, *arguments)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def per_problem(function: Callable[..., State], *arguments: PyTree) -> State:
    """Apply a function of one problem along the last axis of every array."""
    if jax.tree.leaves(arguments)[0].shape[-1] > 1:
        return jax.vmap(function, -1, -1)(*arguments)
    results = function(*jax.tree.map(lambda leaf: leaf[..., 0], arguments))
    return jax.tree.map(lambda leaf: leaf[..., None], results)


class PerProblem(NamedTuple):
    """Part of a shared structure that may differ by problem. The last axis is the batch, or has length 1."""

    values: Array


def _is_per_problem(node: object) -> bool:
    return isinstance(node, PerProblem)


def of_problems(tree: State, function: Callable[..., Any], *others: PyTree) -> State:
    """`tree`, with `function` applied to each `PerProblem` and to what stands in its place in `others`."""

    def apply(node: Any, *rest: Any) -> Any:
        return jax.tree.map(function, node, *rest) if _is_per_problem(node) else node

    return jax.tree.map(apply, tree, *others, is_leaf=_is_per_problem)


def per_problem_parts(tree: PyTree) -> list[Array]:
    return [node.values for node in jax.tree.leaves(tree, _is_per_problem) if _is_per_problem(node)]


def with_per_problem(tree: State, parts: list[Array]) -> State:
    remaining = iter(parts)
    return of_problems(tree, lambda _: next(remaining))


def absorbing_vmap(function: Callable[..., State]) -> Callable[..., State]:
    """Make `vmap` lengthen the batch of `function(shared, problems, *more)`, which lies on the last axis.

    If `shared` varies outside its `PerProblem` parts, it is an ordinary `vmap`. `function` has no derivative.
    """
    wrapped = custom_vmap(standard_modes(function))

    @wrapped.def_vmap
    @standard_modes
    def rule(size: int, batched: PyTree, shared: PyTree, *problems: PyTree) -> tuple[PyTree, PyTree]:
        width = jax.tree.leaves(problems)[0].shape[-1]

        def merged(leaf: Array, flag: bool) -> Array:
            stacked = jnp.broadcast_to(leaf, (size, *leaf.shape[flag:-1], width))
            return jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], size * width)

        def merged_unless_common(leaf: Array, flag: bool) -> Array:
            return merged(leaf, flag) if flag or leaf.shape[-1] > 1 else leaf

        def parted(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, width), -2, 0)

        if any(jax.tree.leaves(of_problems(batched[0], lambda _: False))) or not size:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            results = jax.vmap(function, axes)(shared, *problems)
        else:
            members = jax.tree.map(merged, problems, tuple(batched[1:]))
            shared = of_problems(shared, merged_unless_common, batched[0])
            results = jax.tree.map(parted, wrapped(shared, *members))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def in_chunks(function: Callable[..., Any], members: Any, count: int, chunk_size: int) -> Any:
    """Backward passes redo each chunk's work, but for what a method marks as kept, so memory stays small."""
    fewest = -(-count // chunk_size)
    chunks = next((even for even in range(fewest, 2 * fewest) if count % even == 0), fewest)
    size = -(-count // chunks)

    def split(leaf: Array) -> Array:
        padding = [(0, chunks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(chunks, size, *leaf.shape[1:])

    policy = jax.checkpoint_policies.save_only_these_names(KEPT)
    one = jax.checkpoint(lambda chunk: function(*chunk), policy=policy, prevent_cse=False)
    results = jax.lax.map(one, jax.tree.map(split, members))
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * size, *leaf.shape[2:])[:count], results)
