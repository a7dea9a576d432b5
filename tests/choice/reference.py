"""The model in SciPy, by bisection, and seeded data drawn from it."""

import numpy as np


def probabilities(utilities, law, available=True):
    """`law` is a frozen SciPy distribution, whose parameters may vary along the alternatives."""
    low, high = np.full((2, len(utilities), 1), [[[-1e3]], [[1e3]]])
    for _ in range(70):
        middle = (low + high) / 2
        crowded = np.sum(law.sf(middle - utilities) * available, axis=1, keepdims=True) > 1
        low, high = np.where(crowded, middle, low), np.where(crowded, high, middle)
    return law.sf(high - utilities) * available


def draw(rng, chances):
    return (rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)


TRUTH = np.array([1.0, -0.7, 0.4])
NAMES = ("quality", "price", "size")


def simulate(law, *, seed=0, cases=2000, truth=TRUTH):
    """Features, choices and availability for three alternatives. Tests share this shape, to compile once."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(cases, 3, len(truth)))
    available = np.ones((cases, 3), bool)
    available[::4, 2] = False
    return features, draw(rng, probabilities(features @ truth, law, available)), available


def log_likelihoods(coefficients, features, chosen, available, law):
    return np.log(probabilities(features @ coefficients, law, available)[np.arange(len(chosen)), chosen])


def differences(function, point, step=1e-5):
    """Central differences, on a new last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves], -1)


def nested_probabilities(utilities, law, nests, scales, available=True):
    """Two levels of bisection: for each nest's own threshold, inside that for the threshold between nests."""

    def bisected(too_much):
        low, high = np.full((2, len(utilities), 1), [[[-200.0]], [[200.0]]])
        for _ in range(52):
            middle = (low + high) / 2
            crowded = too_much(middle)
            low, high = np.where(crowded, middle, low), np.where(crowded, high, middle)
        return high

    def within(t, members, scale):
        def masses(own):
            return law.sf((own - utilities) / scale) * members * available

        def total(own):
            return masses(own).sum(axis=1, keepdims=True)

        return masses(bisected(lambda own: total(own) > law.sf((t - own) / (1 - scale))))

    def masses(t):
        return sum(within(t, np.array(members), scale) for members, scale in zip(nests, scales, strict=True))

    # Where one nest takes everything, its mass only tends to 1.
    return masses(bisected(lambda t: masses(t).sum(axis=1, keepdims=True) > 1 - 1e-13))
