"""A seeded slice of `python -m benchmarks.sweep`, its references against known values, and its judge."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import linprog

from benchmarks.sweep import programs, reference
from benchmarks.sweep.costs import KINDS, Costs, draw
from benchmarks.sweep.programs import FALSE, UNFINISHED, WRONG, Answer, Program, Sample
from benchmarks.sweep.sets import SETS, Set, assignments
from tests.conftest import ROOT

QUICK = [
    "Simplex/default/Normal/float32/max/0.0/cold",
    "Paths/default/Normal/float32/min/0.0/cold",
    "Birkhoff/default/Discrete/float32/max/0.0/cold",
]
SLOW = [
    "TopK/default/Normal/float64/max/0.1/cold",
    "LNatural/default/Logistic/float64/max/0.1/warm",
    "Birkhoff/default/Exponential/float32/max/0.0/cold",
    "Permutahedron/default/Normal/float32/max/0.0/cold",
    "Polyhedron/default/Constant/float64/min/0.0/cold",
]


@pytest.mark.parametrize("name", QUICK + [pytest.param(name, marks=pytest.mark.slow) for name in SLOW])
def test_no_hostile_instance_gets_a_wrong_answer_and_nearly_all_converge(name):
    faults = [outcome for outcome in programs.outcomes(Program.parse(name), Sample(0, 300)) if outcome.fault]
    assert [outcome for outcome in faults if outcome.fault != UNFINISHED] == []
    assert len(faults) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", ["Empirical --polytope LNatural-chain Sublattice", "Normal --polytope Simplex Assignment"]
)
def test_the_command_finds_no_fault_under_the_flags_that_users_compile_with(words):
    arguments = f"float32 cold 0.0 {words} --solver default --seed 0 --batch 300 --programs 1 --jobs 1"
    command = [sys.executable, "-m", "benchmarks.sweep", *arguments.split()]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | {"XLA_FLAGS": ""}, capture_output=True, text=True
    )
    # Nothing is wrong, false or unjudged, and at most 1 in 100 is not converged.
    assert re.search(r"\| all \| 600 \| 0 \| 0 \| [0-6] \| 0 \|", done.stdout), done.stdout + done.stderr


@pytest.mark.parametrize("name", [name for name in SETS if name != "Sublattice"])  # which has no levels
def test_the_listed_points_have_the_levels_of_the_polytope(name):
    case = SETS[name]
    for levels, column in zip(
        np.reshape(case.X.levels, (case.points.shape[1], -1)), case.points.T, strict=True
    ):
        # The supply may force an arc, but `Flows` keeps both levels, since its supply can be traced.
        assert_allclose(np.unique(levels), [0, 1] if name == "Flows" else np.unique(column))
    assert np.all(4 * case.points % 1 == 0)


def test_every_kind_is_drawn_alone_and_beside_others():
    kinds = draw(np.random.default_rng(0), SETS["Paths"], "Discrete", "float32", 400, list(KINDS)).kinds
    assert kinds[kinds.sum(axis=1) == 1].any(axis=0).all() and kinds[kinds.sum(axis=1) == 3].any(axis=0).all()


def plain(values):
    """A batch of one instance with unit scales, one atom or location each, and nothing marked."""
    values = np.array(values, float).reshape(1, -1, 1)
    ones = np.ones(values.shape, int)
    return Costs(values, ones[..., 0] * 1.0, ones, ones == 0, np.full(1, 10.0), np.zeros((1, len(KINDS))))


def test_the_continuous_reference_matches_closed_forms_beside_huge_costs():
    utilities = np.array([0.5, -1.0, 2.0, 0.0, -1e28, -np.inf])
    (found,) = reference.continuous(SETS["Simplex"], plain(utilities + 2.0**40), "Exponential", 0.25)
    assert_allclose(found.x, special.softmax(utilities / 1.25), atol=1e-9)
    (found,) = reference.continuous(SETS["Simplex"], plain(utilities), "Exponential", 0.0)
    assert_allclose(found.value, special.logsumexp(utilities) + 1, rtol=1e-10)
    (found,) = reference.continuous(SETS["Closure"], plain([-1e20, 1, -1e9, 0, 1e3]), "Normal", 0.0)
    assert_allclose([found.value, found.x[1]], [stats.norm.pdf(1) + stats.norm.cdf(1), stats.norm.cdf(1)])


def test_the_atomic_reference_is_exact_beside_huge_costs():
    costs = plain(-np.array([[8, 1e28, 5], [3, 3, 1], [1, 1, 2]])).at(0)
    assert reference.atomic(Set(None, assignments(3, [1] * 3)), costs).value == -9


@pytest.mark.parametrize("name", ["LNatural", "Vertices", "Knapsack"])
def test_the_atomic_reference_matches_the_best_coupling_by_highs(name):
    """The variables are the joint probabilities of a point and of one coordinate's atom, then the points'."""
    case = SETS[name]
    (count, n), batch = (
        case.points.shape,
        draw(np.random.default_rng(0), case, "Discrete", "float64", 8, ["ties"]),
    )
    for costs in map(batch.at, range(8)):
        of_atoms = np.hstack([np.tile(np.eye(4 * n), count), np.zeros((4 * n, count))])
        of_points = np.hstack([np.kron(np.eye(count * n), np.ones(4)), -np.repeat(np.eye(count), n, axis=0)])
        gains = np.append(case.points[:, :, None] * costs.values, np.zeros(count))
        sums = np.append(costs.counts / 64, np.zeros(count * n))
        best = linprog(-gains, A_eq=np.vstack([of_atoms, of_points]), b_eq=sums)
        found = reference.atomic(case, costs)
        assert_allclose(found.value, -best.fun, atol=1e-9)
        assert found.regret(best.x[-count:] @ case.points, 1e-6) < 1e-9


@pytest.mark.parametrize("family", ["Normal", "Constant"])
@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda a: {}, None),
        (lambda a: {"value": a.value + 0.1}, WRONG),
        (lambda a: {"value": np.nan}, WRONG),
        (lambda a: {"x": 0.9 * a.x + 0.1 * np.eye(6)[1]}, WRONG),
        (lambda a: {"lower": a.value + 1e-3, "upper": np.inf, "status": 1}, FALSE),
        (lambda a: {"upper": np.nan}, FALSE),
        (lambda a: {"lower": -np.inf, "value": 0, "status": 1}, UNFINISHED),
    ],
)
def test_the_sweep_notices_each_fault_though_a_cost_is_huge(family, change, fault):
    case, costs = SETS["Simplex"], plain([2, 0, 1, 0, 0, -1e28])
    exact = (
        reference.continuous(case, costs, family, 0)[0]
        if family == "Normal"
        else reference.atomic(case, costs.at(0))
    )
    answer = Answer(exact.value, exact.value, exact.value, exact.x, 0)
    assert programs.fault_of(answer._replace(**change(answer)), exact, exact, "float32", 0)[0] == fault
