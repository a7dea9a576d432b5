"""Point masses, `Bernoulli`, `Discrete` and `Empirical`, against sums over their atoms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mdmjax import marginals as m
from mdmjax.marginals._contract import prepared, view


@jax.jit
def evaluate(c, t, u):
    c = prepared(c)
    return c.mean(), c.sf(t), c.stop_loss(t), c.quantile(1 - u), c.tail(u), c.pdf(t)


def by_summation(values, probs, t, u):
    t, u = t[..., None], u[..., None]
    above = (probs[..., None, :] * (values[..., None, :] > values[..., None])).sum(-1)
    quantile = np.where((above <= u) & (probs > 0), values, np.inf).min(-1)
    tail = u[..., 0] * quantile + (probs * np.maximum(values - quantile[..., None], 0)).sum(-1)
    sf, stop_loss = (probs * (values > t)).sum(-1), (probs * np.maximum(values - t, 0)).sum(-1)
    return (probs * values).sum(-1), sf, stop_loss, quantile, tail, 0 * sf


def assert_same(found, expected):
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x, y, rtol=1e-12, atol=1e-13)


def random_atoms(size):
    rng = np.random.default_rng(size)
    values = rng.integers(-9, 9, (3, size)) / 2
    probs = rng.dirichlet(np.ones(size), 3) * (np.arange(size) % 3 != 1)
    t, u = rng.integers(-11, 11, (20, 3)) / 2, rng.uniform(size=(20, 1))
    u[0] = 0
    return values, probs / probs.sum(-1, keepdims=True), t, u


@pytest.mark.x64
@pytest.mark.parametrize("size", [1, 5, 16, 37])
def test_atoms_in_any_order_with_repeats_match_sums(size):
    values, probs, t, u = random_atoms(size)
    assert_same(evaluate(m.Discrete(values, probs), t, u), by_summation(values, probs, t, u))
    assert_same(evaluate(m.Empirical(values), t, u), by_summation(values, 0 * probs + 1 / size, t, u))


@pytest.mark.x64
def test_atoms_that_are_unsorted_later_or_traced_are_sorted_at_use():
    values, probs, t, u = random_atoms(5)
    expected = by_summation(values, probs, t, u)
    c = eqx.tree_at(
        lambda c: (c.values, c.probs), m.Discrete(values, probs), (jnp.array(values), jnp.array(probs))
    )
    assert_same(evaluate(c, t, u), expected)
    traced = jax.jit(jax.vmap(lambda v, p: m.Discrete(v, p).tail(u[:, 0]), out_axes=1))
    assert_allclose(traced(values, probs), expected[4], atol=1e-13)


@pytest.mark.x64
def test_plain_arrays_and_bernoulli_are_atoms():
    _, _, t, u = random_atoms(5)
    p = np.array([0.0, 0.3, 1.0])
    assert_same(evaluate(m.as_marginal(p), t, u), by_summation(p[:, None], np.ones((3, 1)), t, u))
    assert_same(evaluate(m.Bernoulli(p), t, u), by_summation(np.arange(2.0), np.stack([1 - p, p], -1), t, u))


def test_a_level_on_a_breakpoint_gives_the_lower_atom():
    assert_array_equal(m.Empirical(np.arange(10)).quantile(np.arange(11) / 10), [0, *range(10)])
    c = m.Discrete([0, 1, 2, 3, 4], [0, 0.1, 0.7, 0.2, 0])
    assert_array_equal(c.quantile([0, 0.1, 0.8, 1]), [1, 1, 2, 3])


@jax.jit
@jax.value_and_grad
def summary(atoms):
    c = m.Discrete(*atoms)
    return (
        c.mean() + c.tail(jnp.array([0.0, 0.4, 1.0])).sum() + c.stop_loss(jnp.array([-5.0, 1.5, 9.0])).sum()
    )


@pytest.mark.parametrize("absent", [1e20, -1e20, 1e300, np.inf, -np.inf])
@pytest.mark.x64
def test_an_atom_of_probability_zero_is_absent(absent):
    value, gradient = summary((np.array([2.0, absent, 1.0]), np.array([0.25, 0.0, 0.75])))
    expected, expected_gradient = summary((np.array([2.0, 1.0]), np.array([0.25, 0.75])))
    assert_allclose(value, expected, rtol=1e-14)
    assert np.isfinite(gradient).all() and gradient[0][1] == 0
    assert_allclose(np.array(gradient)[:, ::2], expected_gradient, rtol=1e-13)
    values, masses = view(m.Discrete([2.0, absent, 1.0], [0.25, 0.0, 0.75])).atoms()
    assert set(np.asarray(values)) == {1, 2} and np.dot(values, masses) == 1.25


def test_repeated_atoms_share_the_gradient():
    values, probs = np.array([2.0, 1.0, 2.0]), np.array([0.1, 0.6, 0.3])
    assert_allclose(jax.jit(jax.grad(lambda v: m.Discrete(v, probs).tail(0.2)))(values), [0.05, 0, 0.15])
    assert_allclose(jax.jit(jax.grad(lambda v: m.Empirical(v).quantile(0.9)))(values), [0.5, 0, 0.5])


def test_probabilities_are_renormalised():
    c = m.Discrete([0.0, 1.0], [0.50002, 0.50002])
    assert_allclose([c.mean(), c.sf(0.5), c.sf(-1.0), view(c).atoms()[1].sum()], [0.5, 0.5, 1, 1], rtol=1e-15)


@pytest.mark.x64
def test_a_rare_atom_keeps_its_digits_in_either_tail():
    c = m.Discrete([-1.0, 0.0, 1.0], [1e-200, 1.0, 1e-100])
    assert_allclose([view(c).cdf(-0.5), c.sf(0.5), c.stop_loss(0.5)], [1e-200, 1e-100, 5e-101], rtol=1e-15)
    assert_array_equal(view(c).quantile([1e-201, 1e-199, 1, 1], [1, 1, 1e-99, 1e-101]), [-1, 0, 0, 1])


@pytest.mark.parametrize("build", [m.Empirical, lambda v: m.Discrete(v, np.full(5000, 1 / 5000))])
def test_queries_take_no_memory_for_each_atom(build):
    c = prepared(build(np.random.default_rng(0).normal(size=(5, 5000))))
    program = jax.jit(lambda c, u: c.tail(u) + c.stop_loss(u)).lower(c, np.zeros((2000, 5))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2000 * 5 * 5000 / 20


@pytest.mark.parametrize("weighted", [False, True])
def test_a_table_that_is_shifted_equals_the_table_of_the_shifted_atoms(weighted):
    rng = np.random.default_rng(0)
    values, shift = rng.integers(-8, 8, (3, 12)) / 4, jnp.array([0.5, -1024.0, 3.0])
    c = m.Discrete(values, rng.dirichlet(np.ones(12), 3)) if weighted else m.Empirical(values)
    t, u = shift + 0.3, jnp.array([0.2, 0.55, 0.9])
    assert_allclose(evaluate(prepared(c) + shift, t, u), evaluate(c + shift, t, u), rtol=1e-6)
