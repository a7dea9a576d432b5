"""Swissmetro fits against xlogit, the choice layer against log-softmax, and pricing against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import mdmjax as mdm
from benchmarks.choice_data import for_xlogit, swissmetro
from benchmarks.harness import PUBLIC_DATA, Row, timed
from mdmjax import choice, pricing

# Train constant, car constant, time and cost, to six decimals: the published logit, and a fit in SciPy.
LOGIT = np.array([-0.701187, -0.154632, -1.277860, -1.083791])
NORMAL = np.array([-1.185950, -0.526898, -0.612466, -0.966181])


def swissmetro_fits() -> list[Row]:
    """Both sides start from arrays in their own layout, and the errors are in the coefficients."""
    from xlogit import MultinomialLogit

    data = swissmetro(PUBLIC_DATA)
    long = for_xlogit(data)

    def their_fit():
        model = MultinomialLogit()
        model.fit(**long)
        return model.coeff_, model.stderr

    peer = timed(their_fit)
    peer_error = np.abs(peer.result[0] - LOGIT).max()

    def row(work, noise, expected, target):
        def our_fit():
            model = choice.fit(choice.Data(data.features, data.chosen, data.available), noise)
            return model.coefficients, model.standard_errors

        ours = timed(our_fit)
        error = np.abs(ours.result[0] - expected).max()
        return Row(work, "xlogit's logit", ours, peer, target, error, peer_error)

    return [
        row("Swissmetro logit fit with standard errors", mdm.Exponential(1.0), LOGIT, 1.0),
        row("Swissmetro normal-noise fit with standard errors", mdm.Normal(0.0, 1.0), NORMAL, 0.2),
    ]


def layer_steps() -> list[Row]:
    """A jitted loss and its gradient. Errors are in the log-probabilities of the first cases."""
    rng = np.random.default_rng(0)
    utilities, chosen = (
        jnp.float32(rng.normal(size=(100_000, 10))),
        jnp.int32(rng.integers(10, size=(100_000, 1))),
    )
    some = np.asarray(utilities[:50], float)

    def step(layer):
        run = jax.jit(jax.value_and_grad(lambda u, y: -jnp.take_along_axis(layer(u), y, axis=1).mean()))
        return timed(lambda: run(utilities, chosen))

    def row(family, noise, law):
        ours = step(lambda u: choice.log_probabilities(u, noise))
        roots = [optimize.brentq(lambda t, v=v: law.sf(t - v).sum() - 1, -30, 30, xtol=1e-14) for v in some]
        error = np.abs(choice.log_probabilities(utilities[:50], noise) - law.logsf(np.c_[roots] - some)).max()
        work = f"`choice.log_probabilities`, 100,000 x 10, {family} noise, a float32 training step"
        return Row(work, "`jax.nn.log_softmax`", ours, peer, 0.2, float(error), peer_error, negligible=1e-5)

    peer = step(jax.nn.log_softmax)
    peer_error = float(np.abs(jax.nn.log_softmax(utilities[:50]) - special.log_softmax(some, axis=1)).max())
    return [
        row("logistic", mdm.Logistic(0.0, 1.0), stats.logistic),
        row("normal", mdm.Normal(0.0, 1.0), stats.norm),
    ]


def thousand_prices() -> Row:
    """The target is a second. Errors are in the prices, against Lambert's function."""
    utilities, costs = np.random.default_rng(0).uniform(0, 8, (2, 1000))
    exact = costs + (1 + special.wrightomega(special.logsumexp(utilities - 0.8 * costs - 1))) / 0.8

    def loss(prices):
        shares = special.softmax(np.append(utilities - 0.8 * prices, 0))[:-1]
        profit = shares @ (prices - costs)
        return -profit, -shares * (1 - 0.8 * (prices - costs - profit))

    peer = timed(lambda: optimize.minimize(loss, costs + 1, jac=True, method="L-BFGS-B", tol=1e-15).x)
    ours = timed(lambda: pricing.best_prices(utilities, 0.8, costs, mdm.Exponential(1.0)).prices)
    errors = (float(np.abs(side.result - exact).max()) for side in (ours, peer))
    return Row(
        "`best_prices`, 1,000 products, one logit segment",
        "SciPy's L-BFGS-B",
        ours,
        peer,
        peer.warm,
        *errors,
    )


CASES = [swissmetro_fits, layer_steps, thousand_prices]
