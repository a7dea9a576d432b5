"""Sharding, lowering for accelerators, memory, and JAX's default of no float64."""

import contextlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import mdmjax as mdm
from mdmjax import optimize

from .catalog import on, on_every_method
from .laws import random_laws, stacked
from .other_settings import DEVICES, SHARDED, WITHOUT_X64

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def outcomes():
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(DEVICES), "JAX_ENABLE_X64": "0"}
    run = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-m", "tests.core.other_settings"],
        cwd=Path(__file__).parents[2],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.parametrize("name", SHARDED)
def test_a_sharded_batch_is_never_gathered(outcomes, name):
    assert outcomes[name] is None, outcomes[name]


@pytest.mark.parametrize("name", WITHOUT_X64)
def test_the_bound_and_its_gradient_work_with_x64_off(outcomes, name):
    assert outcomes[name] is None, outcomes[name]


def assert_lowers(function, *arguments):
    export = jax.export.export(jax.jit(jax.value_and_grad(function)), platforms=("cuda", "tpu"))
    text = export(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)\w*|stablehlo\.(?:send|recv|outfeed)", text)
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo\.dot_general.*", text))


def test_the_products_in_a_users_oracle_and_objective_keep_every_digit_on_an_accelerator():
    points = np.float32([[1, 0, 1], [0, 1, 1], [1, 1, 0]])
    X = mdm.Oracle(lambda costs, points: points[(points @ costs).argmax()], 3, points)
    assert_lowers(lambda loc: mdm.bound(mdm.Normal(loc, 1.0), X).sum(), points)

    def least(target):
        return optimize.minimize(
            lambda x: ((points @ x - target) ** 2).sum(), 0 * target, lower=0
        ).decision.sum()

    assert_lowers(least, points[0])


@on_every_method
def test_the_value_and_gradient_lower_for_accelerators_without_host_callbacks(case):
    batch = stacked([random_laws(case.n, "mixed")] * 2).astype(np.float32)

    def total(parameters, eps):
        return mdm.bound(type(batch)(*parameters).marginal(case.X.shape, "mixed"), case.X, eps=eps).sum()

    assert_lowers(total, tuple(batch), np.float32(0.1))


@pytest.mark.parametrize(
    ("X", "marginals"),
    [
        (mdm.Simplex(3), lambda atoms: mdm.Exponential(1.0) + atoms[..., 0]),
        (mdm.Birkhoff(3), lambda atoms: mdm.Exponential(1.0) + atoms),
        (mdm.Permutahedron(3), mdm.Empirical),
        (mdm.Closure(3, [(0, 1), (2, 1)]), mdm.Empirical),
    ],
    ids=["softmax", "transport", "pooled sort", "forest"],
)
def test_the_fast_paths_lower_for_accelerators_too(X, marginals):
    assert_lowers(lambda atoms: mdm.bound(marginals(atoms), X).sum(), np.ones((2, 3, 3), np.float32))


def _loops(function, c, platform):
    export = jax.export.export(jax.jit(lambda loc: function(mdm.Normal(loc, 1.0))), platforms=(platform,))
    text = export(c.loc).mlir_module()
    return text.count("stablehlo.while")


@contextlib.contextmanager
def _as_on_an_accelerator(monkeypatch):
    taken = []

    def chosen(*arguments, cpu, default):
        taken.append(default)
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", chosen)
    jax.clear_caches()
    try:
        yield taken
    finally:
        jax.clear_caches()


def test_an_accelerators_program_has_no_loop_over_the_batch_and_gives_the_same_answers(monkeypatch):
    X = mdm.Birkhoff(52)  # too large to be eliminated together, so a CPU factors each problem in turn
    c = mdm.Normal(np.random.default_rng(0).normal(size=(3, 52, 52)), 1.0)

    def solve(c):
        return mdm.solve(c, X, solver="interior").x

    assert _loops(solve, c[:1], "cuda") == _loops(solve, c, "cuda") < _loops(solve, c, "cpu")
    expected = solve(c)
    with _as_on_an_accelerator(monkeypatch) as taken:
        np.testing.assert_allclose(solve(c), expected, atol=1e-9)
    assert taken


def test_an_accelerator_calls_the_host_only_for_problems_that_are_unfinished(monkeypatch):
    locations, calls = np.array([[9.0, 9, 9], [0.3, -1, 0.8], [-0.5, 0.2, 0]]), []

    def best(costs):
        calls.append(costs)
        return np.arange(3) == np.argmax(costs)

    lattice = mdm.Sublattice([[1, -2], [-1, 0], [0, 1]], [1, 0, 1.5])
    expected = mdm.bound(mdm.Normal(locations[:, :2], 1.0), lattice)
    with _as_on_an_accelerator(monkeypatch):
        np.testing.assert_allclose(mdm.bound(mdm.Normal(locations[:, :2], 1.0), lattice), expected, atol=1e-9)
        solution = mdm.solve(mdm.Normal(locations * [1, 3, 0], 1.0), mdm.Oracle(best, 3, host=True)).check()
    assert np.ptp(solution.steps) > 0
    assert len(calls) <= solution.oracle_calls.sum()


def _backward_memory(case, count, **options):
    def total(c):
        return (mdm.solve(c, case.X, **options).x ** 2).sum()

    c = mdm.Normal(np.zeros((count, *case.X.shape)), 1.0)
    return jax.jit(jax.grad(total)).lower(c).compile().memory_analysis().temp_size_in_bytes


@on("Paths")
def test_backward_memory_ignores_the_step_limit_and_shrinks_with_chunks(case):
    whole = _backward_memory(case, 2000, max_steps=10)
    assert _backward_memory(case, 2000, max_steps=10_000) == whole
    assert _backward_memory(case, 2000, chunk_size=20) < whole / 2
