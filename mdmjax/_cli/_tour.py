"""`python -m mdmjax`: one small problem on each of three polytopes, then a decision."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mdmjax as mdm

from .._jax.modes import standard_modes
from ._layout import bar, heading, table

_PARTS = ("Frame", "Motor", "Battery", "Display")
_MEAN_DAYS = (20.0, 18.0, 16.0, 12.0)
_STD_DAYS = (2.0, 4.0, 7.0, 3.0)


def run() -> None:
    print(
        "mdmjax: you know the law of each uncertain number, but not how they move together.\n"
        "Each bound below is the largest expected optimum that any dependence can give."
    )
    for stop in (_last_delivery, _assignment, _open_pit, _expediting):
        print(*stop(), sep="\n", flush=True)
    print(
        "\nNext, on your own data:\n"
        "  python -m mdmjax project FILE\n"
        "  python -m mdmjax appointments FILE --horizon T"
    )


def _certified(label: str, solution: mdm.Solution) -> str:
    solution.check()
    certificate = f"{solution.lower:.9f} <= exact <= {solution.upper:.9f}"
    return f"\n  {label}: {solution.value:.4f}\n  Certificate: {certificate}\n"


@jax.jit
def _longest_wait(days_saved: jax.Array) -> tuple[mdm.Solution, jax.Array, jax.Array]:
    """The solution, and the gradients of its value in the days saved and in the standard deviations."""

    def wait(saved: jax.Array, std: jax.Array) -> tuple[jax.Array, mdm.Solution]:
        lead_times = mdm.LogNormal.from_moments(jnp.array(_MEAN_DAYS), std)
        solution = mdm.solve(lead_times - saved, mdm.Simplex(len(_PARTS)))
        return solution.value, solution

    gradients, solution = jax.grad(wait, (0, 1), has_aux=True)(days_saved, jnp.array(_STD_DAYS))
    return solution, *gradients


def _last_delivery() -> list[str]:
    solution, _, slopes = _longest_wait(np.zeros(len(_PARTS)))
    rows = [
        (part, f"{mean:g}", f"{std:g}", f"{slope:+.3f}", f"{last:.1%}", bar(last))
        for part, mean, std, slope, last in zip(
            _PARTS, _MEAN_DAYS, _STD_DAYS, slopes.tolist(), solution.x.tolist(), strict=True
        )
    ]
    return [
        heading("1. Simplex: waiting for the last of four parts"),
        "Lead times are log-normal. Persistence is the chance that a part comes last; the gradient\n"
        "is what one more day of standard deviation adds to the bound.",
        _certified("Bound on the expected wait, in days", solution),
        table([("Part", "Mean", "Std", "Gradient", "Persistence", ""), *rows], "<>>>><"),
    ]


def _assignment() -> list[str]:
    crews, jobs = ("North crew", "South crew", "Night crew"), ("Bridge", "Tunnel", "Depot")
    profits = mdm.Normal(np.array([[9.0, 6.0, 4.0], [7.0, 8.0, 5.0], [6.0, 7.0, 6.0]]), 2.0)
    solution = mdm.solve(profits, mdm.Birkhoff(3))
    return [
        heading("2. Birkhoff: assigning three crews to three jobs"),
        "Profits are normal, and the best assignment is made once they are known. Persistence is\n"
        "the chance that a crew gets a job.",
        _certified("Bound on the expected profit", solution),
        _shares(crews, jobs, solution.x),
    ]


def _open_pit() -> list[str]:
    means = np.array([-2.0, 0.5, 3.0, 1.0, -3.0])
    n, depth = len(means), 3
    slopes = [arc for i in range(n - 1) for arc in ((i, i + 1), (i + 1, i))]
    pit = mdm.LNatural([0] * n, [depth] * n, slopes, [1] * len(slopes))
    solution = mdm.solve(mdm.Uniform(means - 4, means + 4), pit)
    strips = tuple(f"Strip {i + 1} (mean {mean:+g})" for i, mean in enumerate(means.tolist()))
    return [
        heading("3. L-natural: how deep to dig five strips of an open pit"),
        "Each level dug earns its strip's uncertain margin, and neighbours may differ by one level\n"
        "at most. Persistence is the law of each strip's best depth.",
        _certified("Bound on the expected earnings", solution),
        _shares(strips, tuple(f"Depth {level}" for level in range(depth + 1)), solution.persistence),
    ]


@standard_modes  # Optax's projection mixes integers with floats
def _expediting() -> list[str]:
    budget, steps, optimizer = 8.0, 60, optax.sgd(6.0, momentum=0.5)

    @jax.jit
    def descend(
        plan: jax.Array, gradient: jax.Array, state: optax.OptState
    ) -> tuple[jax.Array, optax.OptState]:
        updates, state = optimizer.update(gradient, state)
        return optax.projections.projection_simplex(optax.apply_updates(plan, updates), budget), state

    def row(label: str, plan: jax.Array) -> tuple[str, ...]:
        return (
            label,
            *(f"{days:.2f}" for days in plan.tolist()),
            f"{_longest_wait(plan)[0].check().value:.4f}",
        )

    even = best = jnp.asarray(np.full(len(_PARTS), budget / len(_PARTS)))
    state = optimizer.init(even)
    for _ in range(steps):
        best, state = descend(best, _longest_wait(best)[1], state)
    # The bound is convex in the days saved, so it lies above its tangent plane.
    solution, gradient, _ = jax.device_get(_longest_wait(best))
    floor = solution.lower + budget * gradient.min() - gradient @ np.asarray(best)
    return [
        heading("4. A first-stage decision: which parts to expedite"),
        f"Back in problem 1, you can buy {budget:g} days of faster shipping in all. Optax takes\n"
        f"{steps} steps down the bound, with gradients through the solver.\n",
        table([("Days saved on", *_PARTS, "Bound"), row("Before", even), row("After", best)], "<>>>>>"),
        f"\n  Certificate: no split of the days has a bound below {floor:.4f}.",
    ]


def _shares(rows: tuple[str, ...], columns: tuple[str, ...], shares: jax.Array) -> str:
    cells = [
        (name, *(f"{abs(p):.1%}" for p in row)) for name, row in zip(rows, np.asarray(shares), strict=True)
    ]
    return table([("Persistence", *columns), *cells], "<" + ">" * len(columns))
