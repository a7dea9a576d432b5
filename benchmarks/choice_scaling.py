"""Time and peak memory of `choice.fit`, up to a million cases of 10 alternatives and 10 features.

Run `python -m benchmarks.choice_scaling [exponential|normal] [CASES ...]`.
"""

import argparse
import resource
import sys
import time

import jax
import numpy as np

import mdmjax as mdm
from mdmjax import choice

TRUTH = np.linspace(-0.5, 0.5, 10)


def simulate(cases):
    """Choices from a logit, whose noise is independent and Gumbel."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(cases, 10, 10))
    return features, np.argmax(features @ TRUTH + rng.gumbel(size=(cases, 10)), axis=1)


def peak_gigabytes():
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("noise", nargs="?", choices=["exponential", "normal"], default="exponential")
    parser.add_argument("cases", nargs="*", type=int, default=[10_000, 100_000, 1_000_000])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    noise = mdm.Normal(0.0, 1.0) if options.noise == "normal" else mdm.Exponential(1.0)
    print("| Cases | Steps | First fit, s | Warm fit, s | Warm, microseconds a case | Process peak, GB |")
    print("|---|---|---|---|---|---|")
    for cases in sorted(options.cases):
        arrays, seconds = simulate(cases), []
        for _ in range(2):
            start = time.perf_counter()
            model = choice.fit(choice.Data(*arrays), noise)
            seconds.append(time.perf_counter() - start)
        if options.noise == "exponential":
            assert np.all(np.abs(model.coefficients - TRUTH) < 4 * model.standard_errors)
        print(
            f"| {cases:,} | {model.steps} | {seconds[0]:.2f} | {seconds[1]:.2f} "
            f"| {1e6 * seconds[1] / cases:.1f} | {peak_gigabytes():.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
