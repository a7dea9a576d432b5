"""Concrete mistakes raise and name their cause. Traced ones are flagged entry by entry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mdmjax import marginals as m
from mdmjax.marginals._contract import prepared, view

from .references import Lomax


class Incomplete(m.Marginal):
    scale: jax.Array

    def mean(self):
        return self.scale


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: m.Normal(0, [1, -2]), r"Normal: scale\[1\] = -2.*at least 0"),
        (lambda: m.Normal(np.nan, 1), "loc = nan"),
        (lambda: m.Normal([0, 1], [1, 2, 3]), r"loc has shape \(2,\) and scale has shape \(3,\)"),
        (lambda: m.Normal([[0, 1], [2]], 1), "rectangular"),
        (lambda: m.Gamma(0, 1), "shape = 0.*above 0"),
        (lambda: m.Pareto(1, 1), "no finite mean"),
        (lambda: m.Uniform(2, 1), "low = 2 and high = 1"),
        (lambda: m.Uniform(0, np.inf), "finite ends"),
        (lambda: m.Pert(0, [1, 5], 4), r"mode\[1\] = 5"),
        (lambda: m.Bernoulli(1.5), "between 0 and 1"),
        (lambda: m.Discrete([1, 2], [0.5, 0.4]), r"sum\(probs\) = 0.9"),
        (lambda: m.Discrete([1, 2], [1.5, -0.5]), r"probs\[1\] = -0.5"),
        (lambda: m.Discrete([1, np.inf], [0.5, 0.5]), r"values\[1\] = inf.*no finite mean"),
        (lambda: m.Empirical([]), "at least one atom"),
        (lambda: m.Empirical([1, np.nan]), r"samples\[1\] = nan"),
        (lambda: m.Gamma.from_moments(0, 1), "mean 0"),
        (lambda: m.Beta.from_moments(0.5, 0.6), r"below mean \* \(1 - mean\)"),
        (lambda: m.Normal(0, 1) + np.nan, "a = nan"),
        (lambda: m.Normal(0, 1) * np.inf, "finite"),
        (lambda: m.Normal(0, 1) / 0, "other than 0"),
        (lambda: m.Normal([0, 1], 1) + np.ones(3), "do not broadcast"),
        (lambda: m.Normal([0, 1], 1).sf(np.ones(3)), r"t has shape \(3,\)"),
        (lambda: m.Normal(0, 1).quantile(95), "between 0 and 1"),
        (lambda: m.Normal(0, 1).tail(-0.5), "between 0 and 1"),
        (lambda: m.concat([]), "at least one"),
        (lambda: m.concat([np.ones((2, 1)), np.ones((3, 1))]), r"\(2, 1\), \(3, 1\)"),
        (lambda: m.concat([1.0], axis=1), "axis = 1"),
        (lambda: Lomax(np.nan, 1), "Lomax: index = nan"),
        (lambda: jax.jit(lambda loc: m.Normal(loc, -1.0))(0.0), "scale = -1"),
    ],
)
def test_wrong_numbers_and_shapes_raise(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: m.Normal(0, 1) + m.Normal(0, 1), "joint law"),
        (lambda: m.as_marginal([m.Normal(0, 1), m.Normal(0, 1)]), "concat"),
        (lambda: m.Normal(None, 1), "loc must be a number"),
        (lambda: m.Normal(1j, 1), "real"),
        (lambda: Incomplete(1.0), "must define sf, quantile, stop_loss"),
    ],
)
def test_wrong_types_raise(build, message):
    with pytest.raises(TypeError, match=message):
        build()


@pytest.mark.parametrize(
    "build, good, bad",
    [
        (lambda x: m.Normal(0, x), 0.0, -1.0),
        (lambda x: m.Pareto(x, 1) + 1, 1.5, 1.0),
        (lambda x: -m.Triangular(0, x, 1), 1.0, 1.5),
        (lambda x: x * m.Exponential(1.0).positive_part(), -1.0, np.inf),
        (lambda x: m.Gamma.from_moments(1, x), 0.0, -1.0),
        (lambda x: prepared(m.Discrete([1, 2], [x, 0.5])), 0.5, 0.4),
        (lambda x: m.Discrete([1, np.inf], [1 - x, x]), 0.0, 0.5),
        (lambda x: m.Bernoulli(x) + 1, 1.0, 1.5),
        (lambda x: Lomax(3, x), 1.0, -1.0),
    ],
)
def test_traced_mistakes_are_flagged(build, good, bad):
    valid = jax.jit(jax.vmap(lambda x: view(build(x)).valid()))(np.array([good, bad, np.nan]))
    assert_array_equal(valid, [True, False, False])


def test_a_nan_entry_leaves_its_neighbours_alone():
    def tails(shift, shape):
        return (m.concat([m.Gamma(shape, 1.0), m.Uniform(0, 2)]) + shift).tail(0.5)

    values, d_shift = jax.jit(lambda *x: (tails(*x), jax.grad(lambda s: tails(s, x[1]).sum())(x[0])))(
        jnp.zeros(3), jnp.array([np.nan, 1.0])
    )
    assert_allclose(values, [np.nan, (1 + np.log(2)) / 2, 0.75])
    assert_allclose(d_shift[1:], 0.5)
