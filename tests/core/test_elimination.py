"""Sparse Cholesky factors of a batch, in the forms that a CPU and an accelerator run, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import mdmjax as mdm
from mdmjax._jax.modes import standard_modes
from mdmjax._numerics import elimination
from mdmjax._numerics.gram import dense_factor, dense_solve, gram_of

pytestmark = pytest.mark.x64


def grid_rows(side):
    nodes = np.arange(side * side).reshape(side, side)
    across, down = (nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])
    pairs = np.vstack([np.c_[tails.ravel(), heads.ravel()] for tails, heads in (across, down)])
    return np.diff(np.eye(side * side)[pairs], axis=1)[:, 0, 1:]


ROWS = {
    "one unknown": np.ones((3, 1)),
    "diagonal": np.eye(4),
    "dense": np.random.default_rng(0).normal(size=(12, 7)),
    "grid": grid_rows(9),
}


@standard_modes
def solved(plan, weights, rhs):
    return plan.solve(plan.factor(weights, 0 * weights[0]), rhs)


@pytest.mark.parametrize("form", ["by turns", "by turns, all constant", "by tiles"])
@pytest.mark.parametrize("name", ROWS)
def test_an_elimination_solves_the_normal_equations(name, form):
    rows, rng = ROWS[name], np.random.default_rng(0)
    plan = gram_of(sp.csr_array(rows)).together
    weights, rhs = rng.uniform(1, 2, (len(rows), 40)), rng.normal(size=(rows.shape[1], 40))
    if form == "by turns":
        found = jax.jit(solved)(plan, weights, rhs)
    elif form == "by tiles":
        # A batch of plans has no serial form.
        plans = jax.tree.map(lambda leaf: leaf[None], plan)
        found = jax.jit(jax.vmap(solved, (0, None, None)))(plans, weights, rhs)[0]
    else:
        found = jax.jit(lambda: solved(plan, jnp.asarray(weights), jnp.asarray(rhs)))()
    assert_allclose(rows.T @ (weights * (rows @ np.asarray(found))), rhs, atol=1e-10)


@pytest.mark.parametrize("size", [5, 60])
def test_dense_systems_under_two_vmaps_are_solved_as_numpy_solves_each(size):
    rng = np.random.default_rng(0)
    roots, rhs = rng.normal(size=(2, 3, size, 2 * size)), rng.normal(size=size)
    matrices = roots @ roots.swapaxes(2, 3)

    @standard_modes
    def solve(matrix):
        return dense_solve(dense_factor(matrix, jnp.zeros(())), jnp.asarray(rhs))

    assert_allclose(jax.jit(jax.vmap(jax.vmap(solve)))(matrices), np.linalg.solve(matrices, rhs), rtol=1e-9)


@pytest.mark.slow
def test_a_solve_and_its_gradient_are_the_same_in_an_accelerators_form(monkeypatch):
    X, taken = mdm.Birkhoff(6), []
    loc = np.random.default_rng(0).normal(size=(5, 6, 6))
    step = jax.value_and_grad(lambda loc: jnp.sum(mdm.solve(mdm.Normal(loc, 1.0), X).x ** 2))
    expected = jax.jit(step)(loc)

    def in_tiles(serial, parallel, *arguments):
        taken.append(parallel)
        return parallel(*arguments)

    monkeypatch.setattr(elimination, "serial_on_cpu", in_tiles)
    jax.clear_caches()
    found = jax.jit(step)(loc)
    jax.clear_caches()
    assert taken
    assert_allclose(np.append(*found), np.append(*expected), atol=1e-9)
