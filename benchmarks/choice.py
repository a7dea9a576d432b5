"""Swissmetro fits, with standard errors, against xlogit's logit."""

import numpy as np

import mdmjax as mdm
from benchmarks.choice_data import swissmetro
from benchmarks.harness import PUBLIC_DATA, Row, timed
from mdmjax import choice

# Train constant, car constant, time and cost, to six decimals: the published logit, and a fit in SciPy.
LOGIT = np.array([-0.701187, -0.154632, -1.277860, -1.083791])
NORMAL = np.array([-1.185950, -0.526898, -0.612466, -0.966181])


def swissmetro_fits() -> list[Row]:
    """Both sides start from arrays in their own layout, and the errors are in the coefficients."""
    from xlogit import MultinomialLogit

    data = swissmetro(PUBLIC_DATA)
    n, j, k = data.features.shape
    long = {
        "X": data.features.reshape(n * j, k),
        "y": np.eye(j, dtype=int)[data.chosen].ravel(),
        "varnames": list(data.names),
        "alts": np.tile(np.arange(j), n),
        "ids": np.repeat(np.arange(n), j),
        "avail": data.available.ravel().astype(int),
    }

    def their_fit():
        model = MultinomialLogit()
        model.fit(**long, verbose=0)
        return model.coeff_, model.stderr

    peer = timed(their_fit)
    peer_error = np.abs(peer.result[0] - LOGIT).max()

    def row(work, noise, expected, target):
        def our_fit():
            model = choice.fit(choice.Data(data.features, data.chosen, data.available), noise)
            return model.coefficients, model.standard_errors

        ours = timed(our_fit)
        error = np.abs(ours.result[0] - expected).max()
        return Row(work, "xlogit's logit", ours, peer.warm, target, error, peer_error)

    return [
        row("Swissmetro logit fit with standard errors", mdm.Exponential(1.0), LOGIT, 1.0),
        row("Swissmetro normal-noise fit with standard errors", mdm.Normal(0.0, 1.0), NORMAL, 0.2),
    ]


CASES = [swissmetro_fits]
