import numpy as np
from numpy.testing import assert_allclose

from benchmarks.appointments_lp import solve_scenarios
from benchmarks.appointments_moments import MomentModel


def test_one_patient_on_two_moments_costs_scarfs_bound():
    _, bound = MomentModel(1, moments=2).schedule(np.array([[2.0, 6.0]]), 5.0)
    assert_allclose(bound, (-1 + np.hypot(2, 1)) / 2, rtol=1e-6)


def test_more_knowledge_of_the_marginals_lowers_the_bound():
    samples = np.sort(np.random.default_rng(0).gamma([[4], [9], [6]], size=(3, 200)))
    two, four = (MomentModel(3, moments).schedule(samples, 21.0)[1] for moments in (2, 4))
    assert solve_scenarios(samples.T, 21.0).cost < four < two


def test_four_moments_determine_a_law_of_two_atoms():
    samples = np.array([[1.0, 1, 1, 5], [2, 2, 4, 4], [0, 3, 3, 3]])
    assert_allclose(MomentModel(3).schedule(samples, 7.5)[1], solve_scenarios(samples.T, 7.5).cost, rtol=5e-3)
