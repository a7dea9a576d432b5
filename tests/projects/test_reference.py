"""The public instances against values that HiGHS gave."""

import json

import numpy as np
import pytest

import mdmjax as mdm
from mdmjax import projects

pytestmark = pytest.mark.slow
on_two = pytest.mark.parametrize("instance", ["j301_1.sm", "RG300_1.rcp"], indirect=True)


@pytest.fixture(scope="module", params=["j301_1.sm", "j1201_1.sm", "RG300_1.rcp", "pat101.rcp"])
def instance(request, public_data):
    known = json.loads((public_data / "projects/reference.json").read_text())["instances"][request.param]
    project = projects.read(public_data / "projects" / request.param, spread=(0.8, 1.5))
    atoms = project.durations.quantile((np.arange(100)[:, None] + 0.5) / 100).T
    return project, atoms, known


def test_the_bound_and_criticality_of_the_atoms_match(instance):
    project, atoms, known = instance
    solution = mdm.solve(mdm.Empirical(atoms), project.network)
    assert solution.value == pytest.approx(known["atoms"]["bound"], rel=1e-6)
    assert project.network.makespan(atoms.T).mean() == pytest.approx(known["atoms"]["comonotone"], rel=1e-6)
    if not known["atoms"]["criticality_tie_found"]:
        np.testing.assert_allclose(solution.x, known["atoms"]["criticality"], atol=1e-4)


@on_two
def test_the_bound_and_criticality_of_the_continuous_laws_match(instance):
    project, _, known = instance
    solution, known = mdm.solve(project.durations, project.network), known["continuous"]
    assert solution.value == pytest.approx(known["lower"], rel=1e-6)
    # The reference is rounded to nine decimals.
    assert solution.lower <= known["upper"] + 1e-9 and known["lower"] - 1e-9 <= solution.upper
    unique = np.asarray(project.nominal) > 0
    np.testing.assert_allclose(solution.x[unique], np.array(known["criticality"])[unique], atol=1e-3)


@on_two
def test_tardiness_matches(instance):
    project, atoms, known = instance
    for case in known["atoms"]["tardiness"]:
        found = projects.tardiness(mdm.Empirical(atoms), project.network, case["deadline"])
        assert found == pytest.approx(case["bound"], rel=1e-6)
