"""Second derivatives of the risk measures and of a schedule, inside JAX's loops and transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mdmjax as mdm
from mdmjax import appointments, risk

pytestmark = pytest.mark.slow
PAIR = mdm.Simplex(2)
ROWS = np.array([[0.0, 0.0], [0.4, -0.3]])
ACROSS = np.array([[1.0, -1], [-1, 1]])


def nested_hessian(function):
    """That of `sum(function(row + w))` in w, inside `checkpoint`, `vmap`, `scan` and `lax.map` at once."""

    def total(w):
        def scanned(row):
            each = jax.vmap(jax.checkpoint(function))
            return jax.lax.scan(lambda total, rows: (total + each(rows).sum(), None), 0.0, row[None, None])[0]

        return jax.lax.map(scanned, ROWS + w[None]).sum()

    return jax.jit(jax.hessian(total))(np.zeros(2))


def test_cvar():
    """With exponential noise it is log-sum-exp and a constant."""
    found = nested_hessian(lambda m: risk.cvar(mdm.Exponential(1.0) + m, PAIR, 0.7))
    assert_allclose(found, np.prod(jax.nn.softmax(ROWS), axis=1).sum() * ACROSS, rtol=1e-5)


def test_excess():
    """Two normals can exceed a high threshold at different times, so it is a sum of stop-losses."""
    found = nested_hessian(lambda m: risk.excess(mdm.Normal(m, 1.0), PAIR, 1.0))
    assert_allclose(found, np.diag(stats.norm.pdf(1 - ROWS).sum(axis=0)), atol=1e-4)


def test_the_worst_cost_of_slots():
    """With only overtime, and the second patient the first to run over, it is a sum of stop-losses."""
    slots = np.array([11.5, 9.0])
    found = nested_hessian(lambda m: appointments.worst_case_cost(slots, mdm.Normal(10 + m, 1.0), wait=0.0))
    assert_allclose(found, np.diag(stats.norm.pdf(slots - 10 - ROWS).sum(axis=0)), atol=1e-6)


def test_a_schedules_cost_and_slots_by_the_closed_form_and_by_the_interior_point_method():
    def outcome(m):
        found = appointments.schedule(mdm.Normal(10 + m, jnp.exp(m)), 21.0, robustness=[1, 0.5], draws=3)
        return (found.cost + found.slots[:, 0]).sum()

    total = jax.jit(lambda w: jax.vmap(outcome)(ROWS + w[None]).sum())
    steps = 1e-3 * np.eye(2)
    differences = [[total(a + b) - total(a - b) - total(b - a) + total(-a - b) for a in steps] for b in steps]
    assert_allclose(nested_hessian(outcome), np.array(differences) / 4e-6, atol=1e-3)
