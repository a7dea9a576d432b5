"""Checks that need a process of their own: four simulated devices, and x64 off.

Run as a module, this prints what each check raised, or null, as JSON.
"""

import functools
import json
import re
import traceback

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import mdmjax as mdm

from .catalog import CASES
from .compiled import outputs_and_solution
from .laws import random_laws, stacked
from .oracles import brute_force

DEVICES, EACH = 4, 8
MOVES_DATA = re.compile(r"all-gather|all-to-all|collective-permute|all-reduce.*f32|f32.*all-reduce\(")


def stays_sharded(name, mode):
    case, eps = CASES[name], 0.1 if mode == "shard_map" else 0.0
    family = "discrete" if mode == "shard_map" else "normal"
    batch = stacked([random_laws(case.n, family, seed) for seed in range(EACH * DEVICES)]).astype(np.float32)
    kind = AxisType.Auto if mode == "jit" else AxisType.Explicit
    mesh = jax.make_mesh((DEVICES,), ("batch",), axis_types=(kind,))

    def work(laws):
        def total(laws):
            values, solution = outputs_and_solution(laws, eps, case.X, family)
            return values.sum(), solution

        gradients, solution = jax.grad(total, has_aux=True)(laws)
        return solution.value, solution.x, solution.status, gradients.loc

    expected = jax.jit(work)(batch)
    if mode == "vmap":
        work = jax.vmap(work)
    if mode == "shard_map":
        work = jax.shard_map(work, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    with jax.set_mesh(mesh):
        spread = jax.device_put(batch, NamedSharding(mesh, P("batch")))
        program = jax.jit(work).lower(spread).compile()
        results = program(spread)
    assert not MOVES_DATA.findall(program.as_text())
    assert not np.any(results[2])
    for found, alone in zip(results, expected, strict=True):
        assert [len(shard.data) for shard in found.addressable_shards] == [EACH] * DEVICES
        assert_allclose(found, alone, rtol=1e-2, atol=1e-2)


def works_without_x64(name):
    case = CASES[name]
    laws = random_laws(case.n, "discrete")
    c = laws.marginal(case.X.shape, "discrete")
    value, gradient = jax.jit(jax.value_and_grad(mdm.bound))(c, case.X)
    assert not jax.config.jax_enable_x64
    assert value.dtype == gradient.values.dtype == np.float32
    assert_allclose(value, brute_force(case.points, laws), rtol=1e-4, atol=1e-4)
    assert_allclose(np.sum(gradient.values * c.values), value, rtol=1e-3, atol=1e-3)


SHARDED = {
    f"{name} under {mode}": functools.partial(stays_sharded, name, mode)
    for name, modes in {
        "TopK": ("explicit sharding", "shard_map", "vmap"),
        "Birkhoff": ("jit",),
        "Paths": ("shard_map", "vmap"),
    }.items()
    for mode in modes
}
WITHOUT_X64 = {
    name: functools.partial(works_without_x64, name) for name in ("TopK", "Permutahedron", "Knapsack")
}


def _outcome(check):
    try:
        check()
    except Exception:
        return traceback.format_exc()


if __name__ == "__main__":
    print(json.dumps({name: _outcome(check) for name, check in (SHARDED | WITHOUT_X64).items()}))
