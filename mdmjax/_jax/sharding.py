"""Batches on a mesh with explicit axes, which is what `jax.make_mesh` builds by default."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def keeps_batch_sharding(function: Function) -> Function:
    """Under `jit`, shard the results' leading axis as the arguments' is, and let the compiler infer the rest.

    Otherwise such a mesh would need the sharding of every intermediate array stated.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        arrays, others = eqx.partition(arguments, eqx.is_array)
        # Under `vmap` the sharded axis is hidden, and only the mesh tells.
        kinds = [
            kind for kind in map(jax.typeof, jax.tree.leaves(arrays)) if kind.sharding.mesh.explicit_axes
        ]
        if not kinds:
            return function(*arguments, **options)
        first = next((kind for kind in kinds if any(kind.sharding.spec)), kinds[0])
        mesh = first.sharding.mesh

        def of_arrays(arrays: Any) -> Any:
            return function(*eqx.combine(arrays, others), **options)

        def sharding_of(result: Any) -> NamedSharding:
            leading = first.sharding.spec[:1] if result.shape[:1] == first.shape[:1] else ()
            return NamedSharding(mesh, PartitionSpec(*leading))

        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)
            results = jax.eval_shape(of_arrays, shapes)
        with jax.sharding.use_abstract_mesh(mesh):
            shardings = jax.tree.map(sharding_of, results)
            return jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=shardings)(arrays)

    return cast(Function, call)
