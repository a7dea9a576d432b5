"""Second derivatives inside `scan`, `lax.map`, `checkpoint` and `vmap`, against differences in SciPy."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import mdmjax as mdm
from mdmjax import choice, pricing

from . import reference

pytestmark = pytest.mark.slow
SHIFTS = np.array([[0.3, 0.0, -0.2], [-0.4, 0.5, 0.1]])
POINT, DIRECTION, SCALES = np.array([1.0, 0.5, 0.0]), np.array([1.0, -1.0, 0.3]), np.array([1.0, 0.5, 2.0])


class Logistic:
    def sf(z):
        return special.expit(-z)


def assert_right_in_loops(ours, theirs, tolerance=1e-5):
    """Two steps of a recurrence, each over a batch of two, and all that in a `lax.map`."""

    def looped(point):
        step = jax.checkpoint(lambda state, _: (jax.vmap(ours)(state[None] + SHIFTS).mean(axis=0), None))
        return jax.lax.map(
            lambda start: (jax.lax.scan(step, start, length=2)[0] ** 2).sum(), point[None]
        ).sum()

    def plain(point):
        for _ in range(2):
            point = np.mean([theirs(point + shift) for shift in SHIFTS], axis=0)
        return point @ point

    def differences(step):
        def slope(point):
            return (plain(point + step * DIRECTION) - plain(point - step * DIRECTION)) / (2 * step)

        return reference.differences(slope, POINT, step)

    found = jax.jit(lambda point: jax.jvp(jax.grad(looped), (point,), (DIRECTION,))[1])(POINT)
    expected = (4 * differences(2e-3) - differences(4e-3)) / 3
    assert np.abs(expected).max() > 100 * tolerance
    np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize(
    ("layer", "link", "noise", "law"),
    [
        (choice.probabilities, lambda p: p, mdm.Logistic(0.0, 1.0), Logistic),
        (choice.log_probabilities, np.log, mdm.Normal(0.0, SCALES), stats.norm(0, SCALES)),
    ],
)
def test_the_layer(layer, link, noise, law):
    assert_right_in_loops(lambda u: layer(u, noise), lambda u: link(reference.probabilities(u[None], law)[0]))


def test_the_demand_of_nests():
    data = choice.Data(np.ones((1, 3, 1)), [0], names=["price"])
    model = choice.fit(data, mdm.Logistic(0.0, 1.0), nests={"a": [0, 1]}, fixed={"price": -2, "nest[a]": 0.6})
    assert_right_in_loops(
        model.demand(data, "price"),
        lambda prices: reference.nested_probabilities(
            -2 * prices[None], Logistic, [[1, 1, 0], [0, 0, 1]], [0.6, 0.5]
        )[0],
    )


def test_prices():
    costs = np.array([1.0, 0.5, 0.2])
    assert_right_in_loops(
        lambda utilities: pricing.best_prices(utilities, 0.8, costs, mdm.Exponential(1.0)).prices,
        lambda utilities: (
            costs + (1 + special.wrightomega(special.logsumexp(utilities - 0.8 * costs - 1))) / 0.8
        ),
    )
