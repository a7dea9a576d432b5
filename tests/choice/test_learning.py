"""Training through the layer, and through the Fenchel-Young loss."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import mdmjax as mdm
from mdmjax import choice
from mdmjax._jax.modes import standard_modes

from . import reference


def train(loss, parameters, arrays, *, rate, steps):
    """Adam on minibatches of 128."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def step(carry, key):
        parameters, state = carry
        rows = jax.random.randint(key, (128,), 0, len(arrays[0]))
        gradient = jax.grad(loss)(parameters, *(jnp.asarray(array)[rows] for array in arrays))
        updates, state = standard_modes(optimizer.update)(gradient, state)  # Optax needs it
        return (optax.apply_updates(parameters, updates), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (parameters, optimizer.init(parameters)), keys)[0][0]


@pytest.mark.slow
def test_a_neural_utility_learns_what_a_linear_one_cannot():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(6000, 3, 2))
    truth = reference.probabilities(2 * np.cos(2 * features[..., 0]) - features[..., 1], stats.logistic())
    chosen = reference.draw(rng, truth)
    parameters, rest = eqx.partition(
        eqx.nn.MLP(2, "scalar", 32, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array
    )

    def log_p(parameters, features):
        utilities = jax.vmap(jax.vmap(eqx.combine(parameters, rest)))(features)
        return choice.log_probabilities(utilities, mdm.Logistic(0.0, 1.0))

    def loss(parameters, features, chosen):
        return -jnp.take_along_axis(log_p(parameters, features), chosen[:, None], axis=1).mean()

    parameters = train(loss, parameters, (features[:5000], chosen[:5000]), rate=0.05, steps=800)
    learned = np.exp(jax.jit(log_p)(parameters, features[5000:]))
    linear = reference.probabilities(-features[5000:, :, 1], stats.logistic())
    assert stats.entropy(truth[5000:], learned, axis=1).mean() < 0.01
    assert stats.entropy(truth[5000:], linear, axis=1).mean() > 0.1


@pytest.mark.slow
def test_bundles_teach_their_utilities_through_the_fenchel_young_loss():
    # Under uniform noise on (-3, 3), two of five items are taken with probabilities that are linear in v.
    rng = np.random.default_rng(0)
    features = rng.uniform(-0.5, 0.5, size=(8000, 5, 3))
    values = features @ reference.TRUTH
    chances = 2 / 5 + (values - values.mean(axis=1, keepdims=True)) / 6
    assert chances.min() > 0
    # Systematic sampling draws bundles of exactly two items with these probabilities.
    bundles = np.diff(np.floor(chances.cumsum(axis=1) + rng.random((8000, 1))), prepend=0, axis=1)
    assert np.all(bundles.sum(axis=1) == 2)

    def loss(coefficients, features, bundles):
        c = mdm.Uniform(-3.0, 3.0) + features @ coefficients
        return mdm.fenchel_young_loss(c, mdm.TopK(5, 2), bundles).mean()

    learned = train(loss, jnp.zeros(3), (features, bundles), rate=0.05, steps=1500)
    centred = (features - features.mean(axis=1, keepdims=True)).reshape(-1, 3) / 6
    minimizer = np.linalg.lstsq(centred, bundles.ravel() - 2 / 5)[0]
    np.testing.assert_allclose(learned, minimizer, atol=0.04)
    np.testing.assert_allclose(learned, reference.TRUTH, atol=0.15)
