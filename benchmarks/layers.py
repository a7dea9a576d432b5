"""`Simplex(10)` as a layer, against softmax and cvxpylayers. Errors are those of `x` or its gradient."""

import jax
import numpy as np
from scipy import stats

import mdmjax as mdm
from benchmarks.harness import Row, at_its_best, timed

OPTIONS = 10
BACK_ENDS = {
    "diffcp": {
        "SCS, LSQR": {},
        "SCS, dense": {"mode": "dense"},
        "SCS, dense, one job": {"mode": "dense", "n_jobs_forward": 1, "n_jobs_backward": 1},
        "Clarabel, dense": {"solve_method": "Clarabel", "mode": "dense"},
    },
    "Moreau": {
        "interior point": {"solver": "ipm"},
        "active set": {"solver": "active_set"},
    },
}
RECORDED = {"diffcp": "Clarabel, dense", "Moreau": "active set"}


def _inputs(count, dtype):
    """Utilities, and the cotangent to pull back through `x`."""
    return jax.device_put(tuple(np.random.default_rng(0).normal(size=(2, count, OPTIONS)).astype(dtype)))


def _with_gradient(layer):
    def both(utilities, cotangent):
        x, pull_back = jax.vjp(layer, utilities)
        return x, pull_back(cotangent)[0]

    return both


def _by_bisection(noise, utilities, cotangent):
    """`x` and its gradient in SciPy, in float64."""
    low = utilities.max(axis=1, keepdims=True) + noise.ppf(1e-9)
    high = low + 40
    for _ in range(50):
        middle = (low + high) / 2
        above = noise.sf(middle - utilities).sum(axis=1, keepdims=True) > 1
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    density = noise.pdf(low - utilities)
    typical = np.average(cotangent, axis=1, weights=density + 1e-300, keepdims=True)
    return noise.sf(low - utilities), density * (cotangent - typical)


def _ours(marginals, noise, inputs, checked=5000):
    """Our timing, our error, and the exact `x` of the first problems."""
    run = jax.jit(_with_gradient(lambda utilities: mdm.solve(marginals(utilities), mdm.Simplex(OPTIONS)).x))
    ours = timed(lambda: run(*inputs))
    x, gradient = _by_bisection(noise, *(np.asarray(part[:checked], float) for part in inputs))
    assert np.isfinite(ours.result[1]).all()
    assert np.abs(ours.result[1][:checked] - gradient).mean() < 1e-5, "the gradient is wrong"
    return ours, float(np.abs(ours.result[0][:checked] - x).max()), x


def _against_softmax(family, marginals, noise, allowed, *, learned=False):
    """A training step: a scalar loss of `x` and its gradient, in the scale too if that is learned."""
    (utilities, weights), scale = _inputs(100_000, np.float32), jax.device_put(np.float32(1))

    def step(layer):
        def loss(utilities, scale, weights):
            return jax.numpy.sum(layer(utilities, scale if learned else np.float32(1)) * weights)

        run = jax.jit(jax.value_and_grad(loss, (0, 1)))
        timing = timed(lambda: run(utilities, scale, weights))
        return timing, np.asarray(timing.result[1][0][:5000])

    ours, gradient = step(lambda u, scale: mdm.solve(marginals(u, scale), mdm.Simplex(OPTIONS)).x)
    peer, peer_gradient = step(lambda u, scale: jax.nn.softmax(u / scale))
    checked = [np.asarray(part[:5000], float) for part in (utilities, weights)]
    pairs = ((gradient, noise), (peer_gradient, stats.expon))
    errors = [np.abs(found - _by_bisection(law, *checked)[1]).max() for found, law in pairs]
    work = f"`Simplex(10)`, 100,000 problems, {family}, a training step, float32"
    return Row(work, "`jax.nn.softmax`", ours, peer, 1 / allowed, *errors, negligible=1e-5)


def softmax_exponential():
    def marginals(utilities, scale):
        return mdm.Exponential(scale) + utilities

    return [
        _against_softmax("exponential", marginals, stats.expon, 1.2),
        _against_softmax("exponential of a learned scale", marginals, stats.expon, 1.2, learned=True),
    ]


def softmax_normal():
    return _against_softmax("normal", mdm.Normal, stats.norm, 3)


def _against_cvxpylayers(back_end, count, target):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    # With Uniform(0, 1) noise the tail integral is x - x^2 / 2, and its linear part is constant here.
    x, utilities, inputs = cp.Variable(OPTIONS), cp.Parameter(OPTIONS), _inputs(count, np.float64)
    # With CVXPY 1.9, cvxpylayers 1.2 does not pass a bare `x >= 0` on to Moreau.
    constraints = [2 * x >= 0, cp.sum(x) == 1]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.eye(OPTIONS) / 2) - utilities @ x), constraints)
    ours, error, exact = _ours(lambda u: mdm.Uniform(u, u + 1), stats.uniform, inputs)

    def attempt(options, _):
        layer = CvxpyLayer(problem, [utilities], [x], solver=back_end.upper(), solver_args=options)
        run = _with_gradient(lambda u: layer(u)[0])
        run = jax.jit(run) if back_end == "Moreau" else run  # diffcp cannot be traced
        found = timed(lambda: run(*inputs))
        return found if np.abs(found.result[0] - exact).max() < 1e-2 else None

    peer = at_its_best(attempt, BACK_ENDS[back_end], RECORDED[back_end])
    work = f"`Simplex(10)`, {count:,} problems, uniform, `x` and gradient"
    peer_error = np.abs(peer.result[0] - exact).max()
    return Row(work, f"cvxpylayers on {back_end}", ours, peer, target, error, peer_error, 1e-8)


def cvxpylayers_diffcp():
    return _against_cvxpylayers("diffcp", 256, 1000)


def cvxpylayers_moreau():
    import moreau  # noqa: F401  (absent, it skips the case)

    return _against_cvxpylayers("Moreau", 1000, 25)


CASES = [softmax_exponential, softmax_normal, cvxpylayers_diffcp, cvxpylayers_moreau]
