"""A slice of `python -m benchmarks.sweep`, and checks that the sweep would notice a fault."""

import equinox as eqx
import pytest

import mdmjax as mdm
from benchmarks import sweep
from benchmarks.instances import FAMILIES, POLYTOPES

PROGRAMS = {str(program): program for program in sweep.programs()}
SLICE = [
    "Paths/Empirical/float64/exact",
    "Birkhoff/Discrete/float32/exact",
    "LNatural/Discrete/float64/smooth",
    "ZeroOne/LogNormal/float32/smooth",
    "TopK/Discrete/float32/smooth",
    "Knapsack/Empirical/float32/exact",
]


def test_the_full_sweep_has_2000_instances_of_every_polytope_and_family():
    programs = sweep.programs()
    assert len(programs) * sweep.INSTANCES >= 2000
    assert {program.family for program in programs} == set(FAMILIES)
    assert {program.polytope for program in programs if program.size == 1} == set(POLYTOPES)


@pytest.mark.parametrize("name", SLICE)
def test_random_instances_converge_and_enclose_the_linear_program(name):
    assert [outcome for outcome in sweep.outcomes_of(PROGRAMS[name], range(6)) if outcome.fault] == []


def test_the_sweep_notices_an_unfinished_solve_and_a_false_certificate():
    program = PROGRAMS["TopK/Discrete/float32/smooth"]
    _, c, X, eps = next(sweep.instances_of(program, [0]))
    solution = mdm.solve(c, X, eps=eps)
    too_low = eqx.tree_at(lambda s: s.upper, solution, solution.lower - 1e-3 * abs(solution.lower))
    assert "HiGHS gives" in sweep.fault_of(too_low, c, X, program)
    assert "NOT_CONVERGED" in sweep.fault_of(mdm.solve(c, X, eps=eps, max_steps=0), c, X, program)
