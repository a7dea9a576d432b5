"""Pricing, rounding and ordering on a clinic's records, against enumeration."""

import datetime
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.appointments_lp import scenario_costs
from mdmjax import appointments
from mdmjax._files.visits.model import LoggedDay, Visit, Visits
from mdmjax.appointments._grid import on_grid
from mdmjax.appointments._history import History
from mdmjax.appointments._order import promising_orders
from mdmjax.appointments._records import Records

WEIGHTS = np.array([1.0, 1, 1, 2])


def clinic(seed):
    rng = np.random.default_rng(seed)
    observed = [
        np.sort(rng.gamma(shape, 20 / shape, size).round())
        for shape, size in zip(rng.uniform(1, 9, 4), (3, 5, 7, 8), strict=True)
    ]
    records = Records.of(observed, [0] * 4, range(4))
    return records, 5 * round(records.means.sum() * rng.uniform(0.9, 1.3) / 5)


def best(records, horizon):
    return appointments.schedule(records.laws(), horizon, overtime=2.0)


@pytest.mark.parametrize("seed", range(3))
def test_the_days_price_a_schedule_as_the_solver_and_enumeration_do(seed):
    records, horizon = clinic(seed)
    found = best(records, horizon)
    slots = np.asarray(found.slots)
    assert_allclose(records.comonotone().outcome(slots, WEIGHTS).cost, found.cost)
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
        on_grid(np.full(4, 12.0), 10, 11, clinic(0)[0].comonotone(), WEIGHTS)


@pytest.mark.parametrize("seed", range(8))
def test_a_promising_order_is_within_a_percent_of_the_best(seed):
    records, horizon = clinic(seed)
    costs = {
        order: float(best(records.in_order(order), horizon).cost)
        for order in itertools.permutations(range(4))
    }
    tried = [(0, 1, 2, 3), *map(tuple, promising_orders(records, horizon, 0, WEIGHTS))]
    assert min(costs[order] for order in tried) <= 1.01 * min(costs.values())


def test_merged_atoms_keep_the_mean_the_no_shows_and_nearly_the_stop_loss():
    lengths = np.random.default_rng(0).gamma(4, 5, 5000)
    records = Records.of([lengths], [1000], [0])
    exact, merged, times = records.laws(), records.laws(64), np.array([[0.0], [10], [20], [35]])
    assert merged.values.shape == (1, 64) and records.come == pytest.approx(5 / 6)
    assert_allclose(merged.sf(0.0), 5 / 6)
    assert_allclose(merged.stop_loss(times), exact.stop_loss(times), atol=0.01)


def history_of(days, kinds):
    """From each day's pairs of a type and a length, where 0 is a no-show."""
    visits = [visit for day in days for visit in day]
    durations = {name: np.array([t for own, t in visits if own == name and t]) for name in "AB"}
    logged = [
        LoggedDay(datetime.date(2026, 3, 1 + k), "", [Visit(name, t, t > 0) for name, t in day])
        for k, day in enumerate(days)
    ]
    whole = Records.of(list(durations.values()), [visits.count((name, 0)) for name in "AB"], kinds)
    return History(Visits(durations, {}, logged, "minutes", [], True), whole)


def test_a_replay_shuffles_a_days_own_visits_and_charges_only_those_who_came():
    history = history_of([[("A", 30), ("B", 0), ("B", 12)], [("A", 5), ("B", 7), ("B", 9)]], [0, 1, 1])
    replays = history.replays(np.array([0]))
    assert {tuple(column) for column in replays.durations.T} == {(30, 0, 12), (30, 12, 0)}
    # The one who comes waits 10 in the last place and 20 in the second. The day ends at 42 either way.
    last = (replays.durations[2] == 12).mean()
    assert_allclose(replays.by_date(np.full(3, 10.0)), [[20 - 10 * last, 12, 2]])
    training = history.records(np.array([1]))
    assert [own.tolist() for own in training.observed] == [[5], [7, 9]] and training.come.tolist() == [1] * 3


def test_a_short_day_borrows_from_the_other_held_out_days_before_the_rest_of_the_log():
    history = history_of([[("B", 1)], [("B", 2), ("B", 3)], [("A", 8), ("B", 4)]], [0, 1, 1])
    replays = history.replays(np.array([0, 1]))
    first = replays.durations[:, replays.dates == 0]
    assert {tuple(sorted(column)) for column in first.T} == {(1, 2, 8), (1, 3, 8)}
    assert history.records(np.array([0, 1])).observed[0].tolist() == [8]
