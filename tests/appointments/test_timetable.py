"""Pricing, rounding and ordering on a clinic's records, against enumeration."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.appointments_lp import scenario_costs
from mdmjax import appointments
from mdmjax.appointments._grid import on_grid
from mdmjax.appointments._order import promising_orders
from mdmjax.appointments._records import Records

WEIGHTS = np.array([1.0, 1, 1, 2])


def clinic(seed):
    rng = np.random.default_rng(seed)
    observed = [
        np.sort(rng.gamma(shape, 20 / shape, size).round())
        for shape, size in zip(rng.uniform(1, 9, 4), (3, 5, 7, 8), strict=True)
    ]
    records = Records(observed, range(4))
    return records, 5 * round(records.means.sum() * rng.uniform(0.9, 1.3) / 5)


def best(records, horizon):
    return appointments.schedule(records.laws(), horizon, overtime=2.0)


@pytest.mark.parametrize("seed", range(3))
def test_the_days_price_a_schedule_as_the_solver_and_enumeration_do(seed):
    records, horizon = clinic(seed)
    found = best(records, horizon)
    slots = np.asarray(found.slots)
    assert_allclose(records.together().outcome(slots, WEIGHTS).cost, found.cost)
    costs = scenario_costs(slots, np.array(list(itertools.product(*records.observed))), WEIGHTS)
    days = records.independent(20_000)
    assert_allclose(days.standard_error(slots, WEIGHTS), costs.std() / np.sqrt(20_000), rtol=0.05)
    assert_allclose(
        days.outcome(slots, WEIGHTS).cost, costs.mean(), atol=4 * days.standard_error(slots, WEIGHTS)
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_rounded_schedule_is_the_best_on_the_grid(seed):
    (records, horizon), min_slot = clinic(seed), 7 * (seed % 2)
    days = records.blend(seed % 3 / 2, 100)
    slots = on_grid(np.asarray(best(records, horizon).slots), 5, min_slot, days, WEIGHTS)
    starts = np.array(list(itertools.combinations_with_replacement(range(0, horizon + 1, 5), 3)))
    every = np.diff(starts, prepend=0, append=horizon)
    least = (days.delays(every[(every >= min_slot).all(axis=1)]) @ WEIGHTS).min()
    assert slots.sum() == horizon and not (slots % 5).any() and slots.min() >= min_slot
    assert_allclose(days.delays(slots) @ WEIGHTS, least)


def test_slots_that_cannot_fit_the_grid_are_refused():
    with pytest.raises(ValueError, match="On a grid of 10"):
        on_grid(np.full(4, 12.0), 10, 11, clinic(0)[0].together(), WEIGHTS)


@pytest.mark.parametrize("seed", range(8))
def test_a_promising_order_is_within_a_percent_of_the_best(seed):
    records, horizon = clinic(seed)
    costs = {
        order: float(best(records.in_order(order), horizon).cost)
        for order in itertools.permutations(range(4))
    }
    tried = [(0, 1, 2, 3), *map(tuple, promising_orders(records, horizon, 0, WEIGHTS))]
    assert min(costs[order] for order in tried) <= 1.01 * min(costs.values())
