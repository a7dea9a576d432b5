"""Crashing, and the chart of criticality."""

import jax
import numpy as np
import pytest

import mdmjax as mdm
from mdmjax import projects

from .oracles import MIXED, best_crash, random_atoms, schedule_length, worst_expectation

VALUES, PROBS = random_atoms(3, 5, atoms=2)
LIMITS, COSTS = np.array([1.0, 1.0, 0.8, 0.0, 1.0]), np.array([3.0, 0.5, 1.0, 1.0, 2.0])


@pytest.fixture(scope="module")
def net():
    return projects.Network(5, MIXED)


@pytest.mark.parametrize("budget", [0.0, 0.5, 2.5, 4.5, 100.0])
def test_crashing_matches_the_linear_program(net, budget):
    exact = best_crash(MIXED, VALUES, PROBS, budget, LIMITS, COSTS)
    plan = projects.crash(mdm.Discrete(VALUES, PROBS), net, budget, limits=LIMITS, costs=COSTS)
    cut = np.asarray(plan.reductions)
    assert plan.converged and plan.lower <= exact + 1e-7
    assert plan.makespan == pytest.approx(exact, rel=1e-6)
    assert worst_expectation(lambda d: schedule_length(d - cut, MIXED), VALUES, PROBS) == pytest.approx(exact)
    assert (cut >= 0).all() and (cut <= LIMITS).all()
    assert plan.spent == pytest.approx(COSTS @ cut) and plan.spent <= budget + 1e-12


@pytest.mark.slow
def test_by_default_no_duration_can_turn_negative(net):
    plan = projects.crash(mdm.Discrete(VALUES, PROBS), net, 1000)
    assert (plan.reductions <= VALUES.min(axis=1)).all()
    assert plan.makespan == pytest.approx(
        best_crash(MIXED, VALUES, PROBS, 1000, VALUES.min(axis=1), np.ones(5))
    )


@pytest.mark.slow
def test_parallel_activities_are_levelled_in_float32_and_a_bad_traced_budget_gives_nan():
    durations = mdm.Exponential(np.float32(1)) + np.float32([10, 9, 5])
    net = projects.Network(3, [])
    plans = jax.vmap(lambda budget: projects.crash(durations, net, budget))(np.float32([3, -1]))
    assert plans.reductions.dtype == np.float32 and plans.converged.tolist() == [True, False]
    np.testing.assert_allclose(plans.reductions[0], [2, 1, 0], atol=0.1)
    assert plans.makespan[0] == pytest.approx(1 + np.log(2 * np.exp(8) + np.exp(5)), rel=2e-4)
    assert np.isnan(plans.makespan[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": -1}, "budget = -1"),
        ({"budget": [1, 2]}, "budget has shape"),
        ({"limits": [1, 1, np.nan, 1, 1]}, r"limits\[2\] = nan"),
        ({"limits": [1, 1]}, "limits has shape"),
        ({"costs": [1, 0, 1, 1, 1]}, r"costs\[1\] = 0, but it must be finite and above 0"),
        ({"durations": np.ones(4)}, "5 activities"),
        ({"durations": np.zeros(5)}, "pass limits"),
    ],
)
def test_bad_arguments_are_named(net, options, message):
    with pytest.raises(ValueError, match=message):
        projects.crash(**{"durations": np.ones(5), "net": net, "budget": 1, **options})


@pytest.mark.slow
def test_the_chart_ranks_signed_criticalities_and_omits_milestones_and_slack_activities():
    names = ["Build", "Test", "Pay $5 or $^", "Idle", "Twin", "End"]
    links = [(0, 1, "FF"), (1, 2, "SS"), (1, 4, "SS"), (2, 5), (4, 5)]
    durations = mdm.Uniform(np.array([10, 1, 10, 1, 11, 0]), np.array([12, 3, 12, 2, 13, 0]))
    ax = projects.plot(durations, projects.Network(6, links, names=names))
    ax.figure.canvas.draw()
    assert [label.get_text()[:4] for label in ax.get_yticklabels()] == ["Buil", "Test", "Twin", "Pay "]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [1, -1, 0.75, 0.25], atol=1e-5)


@pytest.mark.slow
def test_the_plan_has_the_derivatives_of_the_linear_program_and_a_bad_member_adds_nothing(net):
    def makespans(values, budget, limits, costs):
        durations = mdm.Discrete(values, PROBS)
        plans = jax.vmap(lambda b: projects.crash(durations, net, b, limits=limits, costs=costs))(
            budget * np.array([1.0, -1.0])
        )
        kept = jax.numpy.where(plans.converged[:, None], plans.reductions, 0)
        return (jax.numpy.where(plans.converged, plans.makespan, 0) + kept @ costs).sum()

    rng = np.random.default_rng(0)
    point = (VALUES, 0.3, LIMITS + 0.1, COSTS)
    slopes = jax.jit(jax.grad(makespans, (0, 1, 2, 3)))(*point)
    move = [rng.normal(size=np.shape(part)) for part in point]
    moved = ([part + h * step for part, step in zip(point, move, strict=True)] for h in (1e-5, -1e-5))
    # The whole budget is spent.
    ahead, behind = (best_crash(MIXED, values, PROBS, *rest) + rest[0] for values, *rest in moved)
    assert sum(map(np.vdot, slopes, move)) == pytest.approx((ahead - behind) / 2e-5, abs=1e-3)
