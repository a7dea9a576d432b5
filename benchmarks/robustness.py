"""Held-out cost of `choose_robustness` on two multi-item newsvendors, beside the sample average.

    python -m benchmarks.robustness

The costs are seeded, and do not depend on the hardware.
"""

import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import mdmjax as mdm
from benchmarks.harness import markdown
from mdmjax import optimize, risk

ITEMS = 8
MEANS, SIGMAS = np.linspace(20, 60, ITEMS), np.tile([0.3, 0.5], ITEMS // 2)
BUDGET = 1.25 * MEANS.sum()
FRESH = 20_000
TRIALS = {10: 100, 50: 30, 200: 15}  # by the number of observations
WORST_TWO = mdm.TopK(ITEMS, 2)
# The last coordinate says that the flexible stock ran out; each shortage that costs anything needs it.
POOL = mdm.Closure(ITEMS + 1, [(item, ITEMS) for item in range(ITEMS)])


def draw_demands(rng, count, correlation):
    own = rng.normal(size=(count, ITEMS))
    scores = np.sqrt(correlation) * rng.normal(size=(count, 1)) + np.sqrt(1 - correlation) * own
    return MEANS * np.exp(SIGMAS * scores - SIGMAS**2 / 2)


def fined(orders, demands, robustness):
    """A unit costs 1, and the two largest shortages are fined 10 a unit."""
    return orders.sum() + 10 * risk.blend(jax.nn.relu(demands - orders), WORST_TWO, robustness)


def fined_mean(orders, demands):
    return orders.sum() + 10 * np.sort(np.maximum(demands - orders, 0))[:, -2:].sum(axis=1).mean()


def pooled(spending, demands, robustness):
    """Flexible stock costs 1.3 a unit and covers any item. What is still short costs 5 a unit."""
    flexible = jnp.full((len(demands), 1), spending[-1] / 1.3)
    return spending.sum() + 5 * risk.blend(jnp.hstack([demands - spending[:-1], -flexible]), POOL, robustness)


def pooled_mean(spending, demands):
    short = np.maximum(demands - spending[:-1], 0).sum(axis=1) - spending[-1] / 1.3
    return spending.sum() + 5 * np.maximum(short, 0).mean()


PROBLEMS = {"Fines": (fined, fined_mean, ITEMS), "Flexible stock": (pooled, pooled_mean, ITEMS + 1)}


@functools.partial(jax.jit, static_argnums=0)
def _minimize(name, demands, robustness):
    objective, _, size = PROBLEMS[name]
    start = jnp.pad(demands.mean(axis=0), (0, size - ITEMS))
    return optimize.minimize(
        lambda x: objective(x, demands, robustness), start, lower=0, budget=BUDGET, tol=1e-5
    )


def row(name, count, correlation, trials):
    rng, cost = np.random.default_rng([count, round(100 * correlation)]), PROBLEMS[name][1]
    fresh, costs, chosen = draw_demands(rng, FRESH, correlation), [], []
    converged = []

    def decide(demands, robustness):
        found = _minimize(name, demands, robustness)
        converged.append(bool(found.converged))
        return np.asarray(found.decision)

    for _ in range(trials):
        demands = draw_demands(rng, count, correlation)
        choice = optimize.choose_robustness(decide, cost, demands)
        decisions = (decide(demands, 0.0), choice.decision, decide(demands, 1.0))
        costs.append([cost(decision, fresh) for decision in decisions])
        chosen.append(choice.robustness)
    average, ours, worst = np.transpose(costs)

    def error(values):
        return values.std(ddof=1) / np.sqrt(trials)

    def change(costs):
        percents = 100 * (costs - average) / average.mean()
        return f"{percents.mean():+.2f}% ({error(percents):.2f})"

    return {
        "Problem": name,
        "Observations": str(count),
        "Correlation": f"{correlation:g}",
        "Sample average": f"{average.mean():.1f} ({error(average):.1f})",
        "Chosen": change(ours),
        "Worst case": change(worst),
        "Mean robustness": f"{np.mean(chosen):.2f}",
        "Unconverged": f"{converged.count(False)} of {len(converged):,}",
    }


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, count, correlation in itertools.product(PROBLEMS, TRIALS, (0.1, 0.8)):
        rows.append(row(name, count, correlation, TRIALS[count]))
        print(*rows[-1].values(), file=sys.stderr)
    print(markdown(rows))


if __name__ == "__main__":
    main()
