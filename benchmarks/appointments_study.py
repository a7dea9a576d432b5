"""The paper's experiment EC.4: `python -m benchmarks.appointments_study [--instances N]`.

Each schedule is fitted to 5,000 samples per patient, and then simulated on 5,000 fresh, independent days.
"""

import argparse

import jax
import numpy as np

import mdmjax as mdm
from benchmarks.appointments import random_clinics
from benchmarks.appointments_lp import scenario_costs
from benchmarks.appointments_moments import MomentModel
from mdmjax import appointments

PATIENTS, SAMPLES = 5, 5000
PUBLISHED = {"normal": 6.61, "log-normal": 8.07, "gamma": 8.03}


def draw(rng, family, means, deviations):
    """A row for each independent day."""
    shape, variation = (SAMPLES, PATIENTS), (deviations / means) ** 2
    if family == "normal":
        return rng.normal(means, deviations, shape)
    if family == "gamma":
        return rng.gamma(1 / variation, means * variation, shape)
    return rng.lognormal(np.log(means) - np.log1p(variation) / 2, np.sqrt(np.log1p(variation)), shape)


def run(family, instances, seed=0):
    """For each instance, the simulated costs and the bounds of the robust and the moment schedules."""
    rng = np.random.default_rng([seed, list(PUBLISHED).index(family)])
    models = {"four moments": MomentModel(PATIENTS, 4), "two moments": MomentModel(PATIENTS, 2)}
    costs, bounds = ({name: [] for name in ("robust", *models)} for _ in range(2))
    for _ in range(instances):
        means, deviations, horizon = random_clinics(rng, PATIENTS)
        seen, fresh = (draw(rng, family, means, deviations) for _ in range(2))
        robust = appointments.schedule(mdm.Empirical(seen.T), horizon)
        assert robust.converged
        plans = {name: model.schedule(seen.T, horizon) for name, model in models.items()}
        plans["robust"] = np.asarray(robust.slots), float(robust.cost)
        for name, (slots, bound) in plans.items():
            costs[name].append(scenario_costs(slots, fresh).mean())
            bounds[name].append(bound)
    return tuple({name: np.array(values) for name, values in table.items()} for table in (costs, bounds))


def saving(figures, rival):
    """The mean of the robust schedule's relative saving, and its standard error, as text."""
    percent = 100 * (1 - figures["robust"] / figures[rival])
    return f"{percent.mean():.2f}% ({percent.std(ddof=1) / np.sqrt(len(percent)):.2f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=200, help="per family; the paper has 2,000")
    instances = parser.parse_args().instances
    jax.config.update("jax_enable_x64", True)
    print(f"Savings of the robust schedule over {instances:,} instances, with standard errors\n")
    print("| Durations | Published | Cost, on four moments | Cost, on two moments | Bound, on four moments |")
    print("|---|---|---|---|---|")
    for family, published in PUBLISHED.items():
        costs, bounds = run(family, instances)
        cells = saving(costs, "four moments"), saving(costs, "two moments"), saving(bounds, "four moments")
        print(f"| {family} | {published}% | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
