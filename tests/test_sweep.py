"""A seeded slice of `python -m benchmarks.sweep`, its references against known values, and its checks."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import linprog

from benchmarks.sweep import checks, plan, programs, reference
from benchmarks.sweep.checks import FALSE, UNFINISHED, WRONG, Answer, Gradients
from benchmarks.sweep.costs import FAMILIES, KINDS, MAY_FAIL, MUST_CONVERGE, ORDINARY, Costs, class_of, draw
from benchmarks.sweep.derivatives import Sensitivity
from benchmarks.sweep.programs import Program, Sample
from benchmarks.sweep.sets import SETS, Set, assignments
from tests.conftest import ROOT

pytestmark = pytest.mark.x64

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
    "Knapsack/default/Normal/float32/max/0.0/cold",
    "Polyhedron/default/Constant/float64/min/0.0/cold",
    "Paths-traced/default/Normal/float32/max/0.0/cold",
    "TopK-traced/default/Logistic/float32/min/0.1/cold",  # some laws are far narrower than eps
]


@pytest.mark.parametrize("name", QUICK + [pytest.param(name, marks=pytest.mark.slow) for name in SLOW])
def test_no_value_or_derivative_is_wrong_and_all_converge_that_must(name):
    outcomes = programs.outcomes(Program.parse(name), Sample(0, 300))
    assert [outcome for outcome in outcomes if outcome.failed] == []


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
    assert done.returncode == 0 and "| all | 600 |" in done.stdout, done.stdout + done.stderr
    assert re.search(r"\| must converge \| \d+( \| 0){5} \|", done.stdout), done.stdout


@pytest.mark.parametrize("first", [0, 650283])
def test_three_seeds_cover_every_setting_and_give_every_polytope_each_group(first):
    pairs = [(name, "default") for name in SETS]
    chosen = [own[0] for seed in range(first, first + 3) for own in plan.plan(seed, pairs, [], 1)]
    assert {(one.family, one.dtype) for one in chosen} == {(f, t) for f in FAMILIES for t in checks.PROMISES}
    assert len({one[3:6] for one in chosen}) == 8 and {one.start for one in chosen} == {"cold", "warm"}
    assert len({(one.polytope, plan.group_of(one)) for one in chosen}) == plan.GROUPS * len(SETS)


@pytest.mark.parametrize("name", [name for name in SETS if name != "Sublattice"])  # which has no levels
def test_the_listed_points_have_the_levels_of_the_polytope(name):
    case = SETS[name]
    for levels, column in zip(
        np.reshape(case.X.levels, (case.points.shape[1], -1)), case.points.T, strict=True
    ):
        # A graph may force an arc, but it keeps both levels, since the graph can be traced.
        assert_allclose(
            np.unique(levels), [0, 1] if name.startswith(("Flows", "Paths")) else np.unique(column)
        )
    assert np.all(4 * case.points % 1 == 0)


def test_every_kind_is_drawn_alone_and_beside_others():
    kinds = draw(np.random.default_rng(0), SETS["Paths"], "Discrete", "float32", 400, list(KINDS)).kinds
    assert kinds[kinds.sum(axis=1) == 1].any(axis=0).all() and kinds[kinds.sum(axis=1) == 3].any(axis=0).all()


def plain(values):
    """A batch of one instance with unit scales, one atom or location each, and nothing marked."""
    values = np.array(values, float).reshape(1, -1, 1)
    ones = np.ones(values.shape, int)
    scales, one, kinds = ones[..., 0] * 1.0, np.ones(1), np.zeros((1, len(KINDS)), bool)
    return Costs(values, scales, ones, 0 * ones, 0 * scales, 0 * one, one, 10 * one, kinds)


@pytest.mark.parametrize(
    ("name", "huge", "offset", "promise"),
    [
        ("Simplex", [0, 0, 0, 0, 0, 0], 0, ORDINARY),
        ("Simplex", [-1e9, -1e20, 0, 0, 0, 0], 1e7, MUST_CONVERGE),
        ("Simplex", [0, 0, 0, 0, 0, 0], 1e8, MAY_FAIL),
        ("Simplex", [1e9, 1e20, 0, 0, 0, 0], 0, MAY_FAIL),
        ("TopK", [1e9, 1e20, -1e5, 0, 0, 0], 0, MUST_CONVERGE),
        ("TopK", [-1e9, -1e20, -1e5, -1e7, 0, 0], 0, MAY_FAIL),
    ],
)
def test_an_instance_may_fail_only_if_huge_costs_compete_or_its_offset_is_too_large(
    name, huge, offset, promise
):
    costs = plain(np.add(huge, offset))
    (exact,) = reference.continuous(SETS[name], costs, "Normal", 0.0)
    kinds = np.full(len(KINDS), promise != ORDINARY)
    costs = costs.at(0)._replace(huge=np.array(huge), offset=offset, kinds=kinds)
    assert class_of(SETS[name], costs, exact.x, False) == promise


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
    assert checks.fault_of(answer._replace(**change(answer)), exact, exact, "float32", 0)[0] == fault


@pytest.mark.parametrize(
    ("name", "family", "eps"),
    [
        ("Knapsack", "Normal", 0),
        ("LNatural", "Exponential", 0),
        ("Assignment", "Logistic", 0.1),
        ("Vertices", "Exponential", 0.1),
        ("Paths", "Constant", 0.1),
    ],
)
def test_the_reference_derivatives_match_differences_of_the_reference(name, family, eps):
    rng, case, h = np.random.default_rng(0), SETS[name], 1e-5
    costs = draw(rng, case, family, "float64", 30, ["low"])
    costs = costs._replace(values=np.maximum(costs.values, -1e3))
    direction, shift, stretch = rng.normal(size=(3, *costs.scales.shape))
    moved = (
        costs._replace(values=costs.values + t * shift[..., None], scales=costs.scales + t * stretch)
        for t in (0, h, -h)
    )
    solved = [reference.continuous(case, one, family, eps) for one in moved]
    tangents = np.stack([shift, stretch * (family != "Constant")], axis=1)
    for here, up, down, weights, tangent in zip(*solved, direction, tangents, strict=True):
        exact = Sensitivity(case, here.optimum, here.spread)
        slopes = np.sum(tangent * [exact.value_gradient(), exact.x_gradient(weights)], axis=(1, 2))
        assert_allclose(2 * h * slopes, [up.value - down.value, weights @ (up.x - down.x)], atol=2e-4 * h)


def derivative_error(name, family, locations, gradient_of_x, avoided=0.0):
    """The verdict on a gradient of x[0] in the locations, beside the right gradient of the value."""
    case, costs = SETS[name], plain(locations)
    exact = (
        reference.atomic(case, costs.at(0))
        if family == "Constant"
        else reference.continuous(case, costs, family, 0)[0]
    )
    found = Gradients(exact.x[None], np.array([gradient_of_x]), np.eye(len(locations))[0], np.array(avoided))
    return checks.derivative_error(found, case, costs.at(0), exact, True, "float32", 0)


@pytest.mark.parametrize(("factor", "right"), [(1, True), (1.009, True), (1.011, False), (np.nan, False)])
@pytest.mark.parametrize("lead", [0.0, 4.6])
def test_a_derivative_may_be_off_by_a_percent_and_no_more_even_where_x_is_near_1(lead, factor, right):
    slope = stats.norm.pdf(lead / 2) / 2  # 0.014 where x = 0.99, so the error counts against the least slope
    gradient = (slope + (factor - 1) * max(slope, 0.1)) * np.array([1, -1, 0, 0, 0, 0])
    assert (derivative_error("Simplex", "Normal", [lead, 0, *[-np.inf] * 4], gradient) is None) == right


@pytest.mark.parametrize("gap", [-0.1, -0.01, 0.01, 0.1])
@pytest.mark.parametrize("share", [-0.1, 0, 0.5, 1, 1.1])
def test_a_derivative_may_lie_between_the_sides_of_a_kink_only_near_it(gap, share):
    """Option 0 needs option 1. They are free of each other if it is the cheaper, and move as one if not."""
    free, bound = stats.norm.pdf(0) * np.array([[1, 0, 0, 0, 0], [0.5, 0.5, 0, 0, 0]])
    error = derivative_error("Closure", "Normal", [gap, 0, *[-np.inf] * 3], free + share * (bound - free))
    assert (error is None) == (0 <= share <= 1 if abs(gap) < 0.05 else share == (gap > 0))


@pytest.mark.parametrize(("runner_up", "right"), [(1.0, True), (0.5, False)])
def test_constants_may_have_a_derivative_only_at_a_tie(runner_up, right):
    error = derivative_error("Simplex", "Constant", [1, runner_up, 0, 0, 0, 0], [1, -1, 0, 0, 0, 0])
    assert (error is None) == right


def test_a_tiny_derivative_in_a_huge_cost_is_noticed():
    locations = np.array([0, 0, *[-1e9] * 4])
    gradient = [0.199471, -0.199471, 1e-8, 0, 0, 0]
    assert "stands for a mask" in derivative_error("Simplex", "Normal", locations, gradient, locations)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("Flows/default/Exponential/float32/max/0.0/cold", 101),  # a mask's cap binds on a tiny mass
        ("LNatural/default/Exponential/float32/min/0.0/cold", 101),  # a narrow law forces a small slack
        ("Polyhedron/default/Logistic/float32/max/0.0/cold", 101),  # a tie below the precision of float64
        ("Polyhedron/default/Empirical/float32/max/0.0/cold", 102),  # most spreads are those of masks
        ("TopK/default/Logistic/float32/min/0.0/cold", 102),  # a law narrower than the floats' spacing
        ("TopK/default/Exponential/float32/min/0.0/cold", 201),  # thresholds at the end of a support
        ("Birkhoff/default/Discrete/float64/max/0.0/cold", 201),  # huge duals price a residual
        ("Encoded/default/Discrete/float32/max/0.0/cold", 102),  # far atoms beside equal quartiles
        ("Closure/default/Exponential/float32/max/0.1/cold", 302),  # eps far below the laws' spreads
        ("Polyhedron/default/Exponential/float32/max/0.1/cold", 301),  # an offset that rounds eps away
        ("LNatural/default/Normal/float32/min/0.0/cold", 602),  # the barrier's curvature at a mass of 2e-6
        ("SpanningTrees-traced/default/Logistic/float64/min/0.0/cold", 602),  # a penalty hides a tilt
        ("Paths/default/Normal/float32/max/0.0/cold", 702),  # a residual as large as the masses in its row
        ("TopK-traced/default/Exponential/float64/min/0.0/cold", 701),  # a tail beyond the reference's reach
        ("Assignment-traced/default/Constant/float64/min/0.0/warm", 702),  # costs a few floats apart
        ("LNatural/default/Discrete/float32/min/0.0/cold", 702),  # most of each law's mass is a far atom
        ("Encoded/default/Discrete/float32/max/0.0/cold", 702),  # the only cost that is not 0 is a far atom
        ("Oracle/default/Normal/float32/min/0.1/warm", 902),  # an oracle too coarse for the laws' spreads
        ("Paths/default/Constant/float64/max/0.1/warm", 901),  # an offset whose rounding dwarfs eps
        ("Oracle/default/Discrete/float32/min/0.0/cold", 1201),  # the oracle's rounding is the whole gap
    ],
)
def test_rare_instances_have_no_wrong_value_or_derivative(name, seed):
    outcomes = list(programs.outcomes(Program.parse(name), Sample(seed, 1400)))
    assert [outcome for outcome in outcomes if outcome.fault not in (None, "", UNFINISHED)] == []
    assert [outcome for outcome in outcomes if outcome.fault and outcome.promise == ORDINARY] == []
