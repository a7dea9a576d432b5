"""Arithmetic, positive parts, indexing, `concat` and masks."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mdmjax import marginals as m
from mdmjax.marginals._contract import prepared, reshaped, unmasked, view

from .references import Lomax

GRID = (np.arange(200_000) + 0.5) / 200_000
T = np.array([-3.3, -1.1, 0.0, 0.4, 1.3, 2.6])[:, None]
U = np.array([0.0, 0.07, 0.33, 0.61, 0.94, 1.0])[:, None]


def mixture():
    return m.concat(
        [m.Gumbel(0.5, 0.7), m.Triangular(-1, 0, 3), m.Discrete([2, -1, 1], [0.2, 0.3, 0.5]), 0.75]
    )


def mixture_on_grid():
    """Equally likely values of each entry of `mixture`, from SciPy."""
    laws = [stats.gumbel_r(0.5, 0.7), stats.triang(0.25, -1, 4)]
    atoms = np.select([GRID < 0.3, GRID < 0.8], [-1.0, 1.0], 2.0)
    return np.stack([*(law.ppf(GRID) for law in laws), atoms, 0.75 + 0 * GRID], -1)


def positive(x):
    return x.positive_part() if isinstance(x, m.Marginal) else np.maximum(x, 0)


@pytest.mark.parametrize(
    "compose, factors",
    [
        (lambda c, a: 1 - c / 2, [1.0]),
        pytest.param(lambda c, a: a * positive(c - 0.5) + 0.25, [1.5, -1.5, 0.0], marks=pytest.mark.slow),
        pytest.param(lambda c, a: positive(1.5 - positive(c)) - 0.5, [1.0], marks=pytest.mark.slow),
    ],
)
def test_compositions_match_the_same_operations_on_values(compose, factors):
    @jax.jit
    def evaluate(c, a):
        c = prepared(compose(c, a))
        values, masses = view(c).atoms()
        diffuse = view(c).diffuse_quantile(GRID[50::100, None], 1 - GRID[50::100, None])[0].mean(0)
        pieces = (
            (values * masses).sum(-1) + view(c).diffuse_mass() * diffuse,
            masses.sum(-1) + view(c).diffuse_mass(),
        )
        return c.mean(), c.sf(T), c.stop_loss(T), c.quantile(U[1:-1]), c.tail(U), pieces, view(c).valid()

    for a in factors:
        x = np.sort(compose(mixture_on_grid(), a), 0)
        mean, sf, stop_loss, quantile, tail, (mean_of_pieces, mass), valid = evaluate(mixture(), a)
        top_sums = np.cumsum(np.vstack([0 * x[0], x[::-1]]), 0) / len(x)
        assert_allclose(mean, x.mean(0), atol=1e-5)
        assert_allclose(sf, (x[:, None] > T).mean(0), atol=1e-5)
        assert_allclose(stop_loss, np.maximum(x[:, None] - T, 0).mean(0), atol=1e-5)
        assert_allclose(quantile, np.quantile(x, U[1:-1, 0], 0), atol=1e-4)
        assert_allclose(tail, top_sums[np.rint(U[:, 0] * len(x)).astype(int)], atol=1e-5)
        assert_allclose(mean_of_pieces, x.mean(0), atol=1e-3)
        assert_allclose(mass, 1, rtol=1e-14)
        assert valid.all()


def test_arithmetic_keeps_a_familys_own_type_where_it_can():
    for c in (m.Normal(0, 1), m.Gumbel(0, 1), m.Uniform(0, 1), m.Empirical([1, 2])):
        assert type(2 * c + 1) is type(c)
    assert type(m.Gamma(shape=2, scale=1) * 3) is m.Gamma
    assert_allclose(view(2 * (m.Exponential(3.0) + 1) - 5).exponential(), [-3, 6])
    assert view(-m.Exponential(3.0)).exponential() is None and view(m.Normal(0, 1)).exponential() is None


@pytest.mark.parametrize("container", [list, np.array, jnp.array, pd.Series])
def test_any_container_of_integers_works_on_either_side(container):
    a, c = container([1, 2]), m.Exponential(2.0)
    found = [(a + c).mean(), (a - c).mean(), (a * c).mean(), (c - a).mean(), m.Normal(a, a).stop_loss(a)]
    assert_allclose(found, [[3, 4], [-1, 0], [2, 4], [1, 0], np.array([1, 2]) * stats.norm.pdf(0)])


@pytest.mark.x64
@pytest.mark.parametrize(
    "build",
    [
        lambda: m.Normal(0, 1),
        lambda: -2 * m.Exponential(1.0),
        lambda: m.Uniform(0, 1).positive_part(),
        lambda: m.concat([m.Bernoulli(0.5), m.LogNormal.from_moments(1, 0.5)]),
        lambda: m.Gamma(2, 1),
        lambda: Lomax(3, 1),
    ],
)
def test_python_scalars_do_not_promote_float32(build):
    def everything(x):
        c = build() + x
        return c, prepared(c), unmasked(c), c.tail(0.5), c.sf(0.5), view(c).atoms(), build().stop_loss(x)

    results = jax.eval_shape(everything, np.ones(2, np.float32))
    assert {leaf.dtype for leaf in jax.tree.leaves(results)} == {np.dtype(np.float32)}


def test_everything_works_without_x64():
    with jax.enable_x64(False):
        c = m.concat([m.Gamma(np.float64(2), 1), m.Empirical(np.array([2**40, 0]))])
        tail = jax.jit(lambda c: c.tail(0.5))(c)
    assert tail.dtype == np.float32
    assert_allclose(tail, [2 * stats.gamma(3).sf(stats.gamma(2).median()), 2**39], rtol=1e-5)


@pytest.mark.parametrize(
    "index", [1, (..., -2), (None, slice(None), [3, 0]), ([0, 1], [2, 1]), np.array([False, True])]
)
def test_indexing_follows_numpy(index):
    shift = np.array([[0.0], [10.0]])
    expected = np.array([0.5 + 0.7 * np.euler_gamma, 2 / 3, 0.6, 0.75]) + shift
    c = (mixture() + shift)[index]
    assert all(leaf.shape[: c.ndim] == c.shape for leaf in jax.tree.leaves(c))
    assert_allclose(c.mean(), expected[index])


def test_vmap_reshape_and_iteration_act_on_entries():
    c = mixture()
    assert_allclose(jax.jit(jax.vmap(lambda c: c.mean()))(c), c.mean())
    assert_allclose(reshaped(c, (-1, 2)).mean(), c.mean().reshape(2, 2))
    assert [float(entry.loc) for entry in m.Normal([1, 2], 1)] == [1, 2]
    with pytest.raises(IndexError):
        c[4]


@pytest.mark.x64
def test_a_bound_method_can_be_jitted():
    assert_allclose(jax.jit(m.Exponential([1, 2]).sf)(2.0), np.exp([-2, -1]))


def test_concat_merges_parts_of_one_family():
    gammas = m.concat([m.Gamma(k, 2.0) for k in range(1, 51)])
    assert type(gammas) is m.Gamma
    assert_allclose(gammas.mean(), 2 * np.arange(1, 51))
    atoms = m.concat([m.Empirical([3, 1, 2]), m.Bernoulli([0.25, 0.5]), 7])
    assert type(atoms) is m.Discrete
    assert_allclose(atoms.tail(0.4), [1 + 2 * (0.4 - 1 / 3), 0.25, 0.4, 2.8])


def test_concat_nests_broadcasts_and_takes_any_axis():
    inner = m.concat([m.Normal([[1], [2]], 1), m.Exponential([3, 4])])
    outer = m.concat([m.Exponential(5), inner, m.Normal(6, 1)])
    assert len(outer.parts) == 2
    assert_allclose(outer.mean(), [[5, 1, 3, 4, 6], [5, 2, 3, 4, 6]])
    assert_allclose(m.concat([inner, [7, 8, 9]], axis=0).mean(), [[1, 3, 4], [2, 3, 4], [7, 8, 9]])


@pytest.mark.parametrize("mask", [-np.inf, pytest.param(-1e30, marks=pytest.mark.slow)])
def test_masks_are_recognised_and_replaced_without_gradients(mask):
    shift = np.array([[mask], [0.0]])

    @jax.jit
    def evaluate(shift):
        def total(shift):
            c = prepared(m.concat([mixture(), m.Exponential(1.0).positive_part()]) + shift)
            return unmasked(c).tail(0.5).sum(), (view(c).masked(), view(c).valid(), c.sf(-5.0), c.tail(0.0))

        return jax.value_and_grad(total, has_aux=True)(shift)

    (total, (masked, valid, sf, tail)), gradient = evaluate(shift)
    assert np.isfinite(total) and valid.all()
    assert_array_equal(masked, [[True] * 5, [False] * 5])
    assert_allclose(sf, ~masked, atol=1e-15)
    assert_array_equal(tail, 0)
    assert_allclose(gradient, [[0], [2.5]], atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("mask", [-np.inf, -1e30])
def test_the_positive_part_of_a_masked_law_is_zero(mask):
    def total(shift):
        c = 1 - (mixture() + shift).positive_part()
        return jnp.sum(
            c.tail(0.5) + c.stop_loss(0.25) + c.quantile(0.3) + jnp.where(view(c).masked(), 1, c.mean())
        )

    assert_allclose(jax.jit(jax.value_and_grad(total))(mask), [4 * (0.5 + 0.75 + 1 + 1), 0], atol=1e-15)


@pytest.mark.parametrize("c", [m.Gamma(2.0, 1.0), m.Gumbel(0.0, 1.0), m.Exponential(1.0).positive_part() + 1])
@pytest.mark.x64
def test_the_signs_of_an_array_of_factors_compile_nothing(c):
    products = [np.array(a) * c for a in ([1.0, 2.0], [-1.0, 2.0], [-1.0, -2.0], [0.0, 0.0])]
    assert len({jax.tree.structure(product) for product in products}) == 1
    assert jax.tree.structure(jnp.array(2.0) * c) == jax.tree.structure(jnp.array(-2.0) * c)
    assert_allclose(products[1].mean(), np.array([-1.0, 2.0]) * float(c.mean()))
