"""Values of the continuous families, and of their negatives, against SciPy and mpmath."""

import functools
import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from mdmjax import marginals as m
from mdmjax.marginals._contract import astype, view

from .references import CASES

pytestmark = pytest.mark.x64

LEVELS = np.array([0.001, 0.1, 0.3, 0.5, 0.8, 0.999])
_SLOW = ("Beta", "Pert", "Weibull")
NAMES = [pytest.param(name, marks=pytest.mark.slow if name in _SLOW else ()) for name in CASES]
BUILT_IN = [name for name in NAMES if name.values != ("Lomax",)]


@jax.jit
def evaluate(c, t, p, q):
    return {
        "mean": c.mean(),
        "cdf": view(c).cdf(t),
        "sf": c.sf(t),
        "log_sf": view(c).log_sf(t),
        "pdf": c.pdf(t),
        "log_pdf": view(c).log_pdf(t),
        "stop_loss": c.stop_loss(t),
        "shortfall": (-c).stop_loss(-t),
        "quantile": view(c).quantile(p, q),
        "tail": c.tail(q),
        "head": -(-c).tail(p),
        "slope": view(c).diffuse_quantile(p, q)[1],
    }


def law(name):
    return CASES[name].build(*CASES[name].parameters)


@pytest.mark.parametrize("name", NAMES)
def test_bulk_matches_scipy(name):
    reference = CASES[name].scipy
    t = reference.ppf(LEVELS)
    low, high = reference.support()
    quad = functools.partial(integrate.quad, epsabs=1e-12, epsrel=1e-11)
    edges = [low, *t, high]
    pieces = [quad(lambda x: x * reference.pdf(x), a, b)[0] for a, b in itertools.pairwise(edges)]
    head, tail = np.cumsum(pieces)[:-1], np.cumsum(pieces[::-1])[-2::-1]
    expected = {
        "mean": reference.mean(),
        "cdf": LEVELS,
        "sf": 1 - LEVELS,
        "log_sf": np.log1p(-LEVELS),
        "pdf": reference.pdf(t),
        "log_pdf": reference.logpdf(t),
        "stop_loss": tail - t * (1 - LEVELS),
        "shortfall": t * LEVELS - head,
        "quantile": t,
        "tail": tail,
        "head": head,
        "slope": 1 / reference.pdf(t),
    }
    found = evaluate(law(name), t, LEVELS, 1 - LEVELS)
    for key, value in expected.items():
        assert_allclose(found[key], value, rtol=1e-9, atol=1e-11, err_msg=key)


@pytest.mark.parametrize("name", NAMES)
def test_ends_of_the_support(name):
    reference, p = CASES[name].scipy, np.repeat([0.0, 1.0], 3)
    t = np.array([-np.inf, -1e200, -1e100, 1e100, 1e200, np.inf])
    found = evaluate(law(name), t, p, 1 - p)
    assert_allclose(found["quantile"], np.repeat(reference.support(), 3))
    assert_allclose(found["tail"], (1 - p) * reference.mean(), rtol=1e-13)
    assert_allclose(found["sf"], 1 - p, atol=1e-150)
    assert_allclose(found["pdf"], 0, atol=1e-150)
    assert_allclose(found["stop_loss"][:5], np.maximum(-t, 0)[:5], atol=1e-90)


def area(fn, start, length, end):
    """The integral of a tail from `start` outwards, where it falls on a scale of about `length`."""
    height, last = fn(start), (end - start) / length
    if last > 64 and fn(start + 64 * length) < 1e-15 * height:
        last = 64
    with mp.workdps(12):
        pieces = [0, *(x for x in (1, 8) if x < last), last]
        return abs(length) * height * mp.quad(lambda x: fn(start + x * length) / height, pieces)


def check_tails(c, cdf, support, small, rtol):
    """`small` holds three lower and three upper tail probabilities."""
    upper = np.repeat([False, True], 3)
    p, q = np.where(upper, 1 - small, small), np.where(upper, small, 1 - small)
    t = np.asarray(evaluate(c, p, p, q)["quantile"])
    found = evaluate(c, t, p, q)
    for i in range(6):

        @mp.workdps(30 - int(np.log10(small[i])) * int(upper[i]))
        def mass(x, i=i):
            inside = support[0] < x < support[1]
            return (1 - cdf(x) if upper[i] else cdf(x)) if inside else mp.mpf(0)

        at, outward = mp.mpf(t[i]), 1 if upper[i] else -1
        length = outward * mp.mpf(small[i] * float(found["slope"][i]))
        with mp.workdps(40):
            density = (mass(at - length * 1e-12) - mass(at + length * 1e-12)) / (2e-12 * abs(length))
        loss = area(mass, at, length, support[int(upper[i])]) if i % 3 != 1 else None
        # A quantile is right if it is within a few roundings of the true one.
        assert abs(mass(at) - small[i]) <= rtol * small[i] + 1e-15 * abs(at) * density
        expected = {"sf" if upper[i] else "cdf": mass(at), "pdf": density, "log_pdf": mp.log(density)}
        expected["log_sf"] = mp.log(mass(at)) if upper[i] else mp.log1p(-mass(at))
        if loss is not None:
            expected["stop_loss" if upper[i] else "shortfall"] = loss
            expected["tail" if upper[i] else "head"] = small[i] * at + outward * loss
        for key, value in expected.items():
            assert_allclose(found[key][i], float(value), rtol=rtol, err_msg=f"{key} at {small[i]}")


@pytest.mark.parametrize("name", BUILT_IN)
def test_far_tails_match_mpmath(name):
    case = CASES[name]
    support = case.scipy.support()
    # Next to an end other than 0, floats are too sparse to go further. A family given by points on an
    # interval measures from its low end, so for its negative, which gives the shortfall, 0 is such an end.
    exact_at_zero = name not in ("Uniform", "Triangular", "Pert")
    deep = [np.isinf(end) or (end == 0 and exact_at_zero) for end in support]
    depths = [[1e-100, 1e-40, 1e-9] if far else [1e-5, 1e-4, 1e-3] for far in deep]
    parameters = [mp.mpf(x) for x in case.parameters]
    check_tails(law(name), lambda t: case.cdf(t, *parameters), support, np.ravel(depths), 1e-9)


def test_a_users_upper_tail_is_accurate_beyond_what_its_quantile_resolves():
    q = np.logspace(-3, -100, 6)
    found = evaluate(law("Lomax"), q, 1 - q, q)
    t = 2 * (q**-0.4 - 1)
    assert_allclose(found["quantile"], t, rtol=1e-12)
    assert_allclose(found["tail"], q * t + q * (2 + t) / 1.5, rtol=1e-12)


@pytest.mark.parametrize("shape", [0.01, 0.5, 1.0, 19.9, 20.1, 1e3, 1e5])
def test_gamma_of_any_shape_matches_scipy(shape):
    reference = stats.gamma(shape)
    t = reference.ppf(LEVELS)
    found = evaluate(m.Gamma(shape, 1.0), t, LEVELS, 1 - LEVELS)
    assert_allclose(found["quantile"], t, rtol=1e-11)
    assert_allclose(found["sf"], 1 - LEVELS, rtol=1e-10)
    assert_allclose(found["tail"], shape * stats.gamma(shape + 1).sf(t), rtol=1e-10)


def test_gamma_of_huge_shape_matches_the_normal_limit_with_its_skew():
    n = stats.norm.ppf(LEVELS)
    found = evaluate(m.Gamma(1e12, 1.0), n, LEVELS, 1 - LEVELS)
    assert_allclose(found["quantile"] - 1e12, 1e6 * n + (n * n - 1) / 3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("a, b", [(0.1, 0.6), (1.0, 1.0), (0.5, 1e4), (19.0, 1e3), (1e4, 21.0), (1e5, 1e5)])
def test_beta_of_any_shapes_matches_scipy(a, b):
    t = stats.beta(a, b).ppf(LEVELS)
    found = evaluate(m.Beta(a, b), t, LEVELS, 1 - LEVELS)
    assert_allclose(found["quantile"], t, rtol=1e-10)
    assert_allclose(found["sf"], stats.beta(a, b).sf(t), rtol=1e-10)
    assert_allclose(found["tail"], a / (a + b) * stats.beta(a + 1, b).sf(t), rtol=1e-10)


@pytest.mark.parametrize("mode", [0.0, 4.0])
def test_triangular_mode_may_be_at_an_end(mode):
    reference = stats.triang(mode / 4, 0, 4)
    t = reference.ppf(LEVELS)
    found = evaluate(m.Triangular(0.0, mode, 4.0), t, LEVELS, 1 - LEVELS)
    assert_allclose(found["quantile"], t, rtol=1e-12)
    assert_allclose(found["stop_loss"], [integrate.quad(reference.sf, x, 4)[0] for x in t], rtol=1e-10)


@pytest.mark.parametrize("name", ["Normal", "Logistic", "Gumbel", "Laplace", "Exponential"])
def test_float32_logs_and_their_gradients_hold_hundreds_of_scales_out(name):
    case, t = CASES[name], np.float32([1.0, 11.0, 14.0, 60.0, 900.0])
    c = astype(law(name), np.float32)
    log_sf, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda x: view(c).log_sf(x))))(t)

    def exact(x):
        if name == "Normal":
            return mp.log(mp.ncdf((0.5 - x) / 2))
        return mp.log(1 - case.cdf(x, *case.parameters))

    assert log_sf.dtype == slope.dtype == np.float32
    with mp.workdps(250):
        assert_allclose(log_sf, [float(exact(mp.mpf(float(x)))) for x in t], rtol=2e-6)
        assert_allclose(slope, [float(mp.diff(exact, float(x), h=1e-12)) for x in t], rtol=1e-5)


@pytest.mark.parametrize(
    "family, frozen",
    [
        (m.LogNormal, lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
        (m.Gamma, lambda shape, scale: stats.gamma(shape, scale=scale)),
        (m.Weibull, lambda shape, scale: stats.weibull_min(shape, scale=scale)),
        (m.Pareto, lambda shape, scale: stats.pareto(shape, scale=scale)),
        pytest.param(m.Beta, stats.beta, marks=pytest.mark.slow),
    ],
)
def test_from_moments_gives_those_moments(family, frozen):
    mean, std = np.array([0.5, 0.25, 0.02]), np.array([0.005, 0.2, 0.1])
    reference = frozen(*map(np.asarray, jax.tree.leaves(family.from_moments(mean, std))))
    assert_allclose(reference.mean(), mean, rtol=1e-12)
    assert_allclose(reference.std(), std, rtol=1e-9)
    certain = family.from_moments(mean, std * [1, 0, 1])
    assert_allclose(jax.jit(lambda c: c.sf(np.array([[0.2499], [0.2501]])))(certain)[:, 1], [1, 0])


def test_samples_follow_their_laws_independently():
    c = m.concat([m.Gumbel(0.5, 2.0), m.Exponential(2.0), m.Bernoulli(0.25)])
    draws = np.asarray(c.sample(jax.random.key(0), 20_000))
    assert draws.shape == (20_000, 3)
    assert stats.kstest(draws[:, 0], CASES["Gumbel"].scipy.cdf).pvalue > 0.001
    assert stats.kstest(draws[:, 1], CASES["Exponential"].scipy.cdf).pvalue > 0.001
    assert set(draws[:, 2]) == {0, 1} and abs(draws[:, 2].mean() - 0.25) < 0.01
    assert np.abs(np.corrcoef(draws.T) - np.eye(3)).max() < 0.03


@pytest.mark.parametrize("dtype, reach", [(np.float32, 12), (np.float64, 36)])
def test_the_normal_law_is_accurate_to_a_few_roundings_everywhere(dtype, reach):
    z, eps = np.linspace(-reach, reach, 193).astype(dtype), np.finfo(dtype).eps
    with mp.workdps(40):
        exact = [(mp.ncdf(-x), mp.ncdf(x), mp.npdf(x) - x * mp.ncdf(-x)) for x in map(mp.mpf, z.tolist())]
    sf, cdf, loss = np.array(exact, float).T
    found = evaluate(astype(m.Normal(0, 1), dtype), z, cdf.astype(dtype), sf.astype(dtype))
    assert_allclose(found["sf"], sf, rtol=8 * eps)
    assert_allclose(found["stop_loss"], loss, rtol=8 * eps)
    assert_allclose(found["log_sf"], np.where(z < 0, np.log1p(-cdf * (z < 0)), np.log(sf)), rtol=8 * eps)
    assert_allclose(found["quantile"], z, rtol=8 * eps, atol=eps)


class Wedge(m.Marginal):
    """Its density falls to 0 at the end of its support."""

    end: jax.Array

    def mean(self):
        return self.end / 3

    def sf(self, t):
        return jax.numpy.clip(1 - t / self.end, 0, 1) ** 2

    def quantile(self, p):
        return self.end * (1 - (1 - p) ** 0.5)

    def stop_loss(self, t):
        return self.mean() * self.sf(t) ** 1.5 - jax.numpy.minimum(t, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_far_quantiles_of_a_users_bounded_law_stay_inside_its_support(dtype):
    q = np.logspace(-30, -1, 30, dtype=dtype)
    found = np.asarray(view(Wedge(dtype(7))).quantile(1 - q, q))
    assert_allclose(found, 7 * (1 - np.sqrt(q.astype(float))), rtol=8 * np.finfo(dtype).eps)
    assert (found < 7).all()
