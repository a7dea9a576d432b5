"""Telling a CPU's compiler where kernels begin and end. Other devices need no such help."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .loops import varying_like
from .modes import standard_modes

Tree = TypeVar("Tree")
Form = Callable[..., Array]

# Later versions respect a barrier, and make one kernel of a small loop, without being asked.
_MUST_ASK = jax.__version_info__ < (0, 11)


def _lowered_apart(function: Form, context: Any, arguments: Sequence[Any], **attributes: str) -> Any:
    results = mlir.lower_fun(jax.jit(function), multiple_results=False)(context, *arguments)
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", 0) == 1 and not module.lowering_parameters.for_export
    if _MUST_ASK and alone:
        asked: dict[str, ir.Attribute] = {
            name: ir.StringAttr.get(text) for name, text in {"inlineable": "false", **attributes}.items()
        }
        results[0].owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(asked)
    return results


_materialized_p = Primitive("mdmjax_materialized")
_materialized_p.def_impl(lambda values: values)
_materialized_p.def_abstract_eval(lambda values: values)
mlir.register_lowering(_materialized_p, lambda _, values: [values])
mlir.register_lowering(
    _materialized_p,
    lambda context, values: _lowered_apart(jax.lax.optimization_barrier, context, [values]),
    platform="cpu",
)
batching.defvectorized(_materialized_p)
ad.deflinear2(_materialized_p, lambda cotangent, _: [_materialized_p.bind(cotangent)])


def materialized(tree: Tree) -> Tree:
    """The same arrays, computed once. XLA otherwise copies cheap work into each kernel that reads it."""
    return jax.tree.map(_materialized_p.bind, tree)


def _flat(form: Form, structure: Any) -> Form:
    return standard_modes(lambda *leaves: form(*jax.tree.unflatten(structure, leaves)))


def _lower(context: Any, *leaves: Any, serial: Form, parallel: Form, structure: Any) -> Any:
    return mlir.lower_fun(_flat(parallel, structure), multiple_results=False)(context, *leaves)


def _lower_for_cpu(context: Any, *leaves: Any, serial: Form, parallel: Form, structure: Any) -> Any:
    return _lowered_apart(_flat(serial, structure), context, leaves, xla_cpu_small_call="true")


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, serial: Form, parallel: Form, structure: Any
) -> tuple[Array, int]:
    return jax.vmap(_flat(parallel, structure), tuple(axes))(*leaves), 0


_serial_p = Primitive("mdmjax_serial")
_serial_p.def_impl(lambda *leaves, serial, parallel, structure: _flat(parallel, structure)(*leaves))
_serial_p.def_abstract_eval(lambda first, *_, **__: first)
mlir.register_lowering(_serial_p, _lower)
mlir.register_lowering(_serial_p, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_serial_p] = _batch


def serial_on_cpu(serial: Form, parallel: Form, table: Array, *others: PyTree) -> Array:
    """The new value of `table`, from whichever form suits the device. It has no derivative.

    `serial` becomes one kernel. It must read every array that it is given, or XLA aborts, and may hold only
    loops, slices and elementwise work.
    """
    leaves, structure = jax.tree.flatten((varying_like(table, others), *others))
    # Otherwise a constant would be copied into the kernel, and its argument left unread.
    leaves = [jax.lax.optimization_barrier(jnp.asarray(leaf)) for leaf in leaves]
    return _serial_p.bind(*leaves, serial=serial, parallel=parallel, structure=structure)
