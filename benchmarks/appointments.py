"""`appointments.schedule` against HiGHS on the comonotone linear program."""

import statistics

import jax
import numpy as np
from scipy.special import ndtri

import mdmjax as mdm
from benchmarks.appointments_lp import scenario_costs, solve_scenarios
from benchmarks.harness import Row, Timing, timed
from mdmjax import appointments

# For each number of patients, the fastest of seven settings of the method, its pricing and presolve.
HIGHS_OPTIONS = {
    5: {"solver": "ipm", "run_crossover": "off", "presolve": "off"},
    50: {"solver": "simplex", "simplex_strategy": 4},
}


def random_clinics(rng, shape):
    """The means, standard deviations and horizons of the paper's EC.4."""
    means = rng.uniform(3, 6, shape)
    deviations = means * rng.uniform(0, 0.3, shape)
    return means, deviations, means.sum(-1) + 0.5 * np.sqrt((deviations**2).sum(-1))


def _sampled(patients, scenarios, target):
    rng = np.random.default_rng(0)
    means, deviations, horizon = random_clinics(rng, patients)
    comonotone = np.sort(rng.normal(means, deviations, (scenarios, patients)), axis=0)
    durations, solve = mdm.Empirical(comonotone.T), jax.jit(appointments.schedule)
    ours = timed(lambda: solve(durations, horizon), seconds=0.3)
    peer = solve_scenarios(comonotone, horizon, **HIGHS_OPTIONS[patients])

    def error(slots):
        return abs(scenario_costs(np.asarray(slots), comonotone).mean() / peer.cost - 1)

    work = f"Schedule of {patients} patients, {scenarios:,} scenarios"
    errors = error(ours.result.slots), error(peer.slots)
    return Row(work, "HiGHS", ours, Timing.once(peer.seconds), target, *errors)


def five_patients():
    return _sampled(5, 5000, target=1000)


def fifty_patients():
    return _sampled(50, 500, target=100)


def batch_of_schedules(count=2000, scenarios=5000, timed_on=3):
    """HiGHS needs normal marginals cut into scenarios. We get the marginals, and then those scenarios too."""
    means, deviations, horizons = random_clinics(np.random.default_rng(0), (count, 5))
    atoms = means[..., None] + deviations[..., None] * ndtri((np.arange(scenarios) + 0.5) / scenarios)
    peers = [solve_scenarios(atoms[k].T, horizons[k], **HIGHS_OPTIONS[5]) for k in range(timed_on)]

    def row(kind, durations):
        ours = timed(lambda: appointments.schedule(durations, horizons), seconds=0.3)
        assert ours.result.converged.all()

        def error(slots):
            costs = appointments.worst_case_cost(slots, durations[:timed_on])
            return float(np.abs(costs / ours.result.lower[:timed_on] - 1).max())

        return Row(
            f"{count:,} five-patient schedules in one batch, {kind}",
            f"HiGHS, {scenarios:,} scenarios, timed on {timed_on}",
            ours,
            Timing.once(count * statistics.mean(peer.seconds for peer in peers)),
            5000,
            error(ours.result.slots[:timed_on]),
            error(np.stack([peer.slots for peer in peers])),
        )

    return [
        row("normal marginals", mdm.Normal(means, deviations)),
        row(f"{scenarios:,} atoms each", mdm.Empirical(atoms)),
    ]


CASES = [five_patients, fifty_patients, batch_of_schedules]
