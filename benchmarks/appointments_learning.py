"""Learning to schedule, end to end: `python -m benchmarks.appointments_learning [--seeds N]`.

A network sees each patient's features and predicts a log-normal duration. Every method gets the same past
days and the same network, and is scored by the mean cost of waiting and overtime on held-out days.
"""

import argparse
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import mdmjax as mdm
from benchmarks.appointments_lp import scenario_costs, solve_scenarios
from benchmarks.harness import markdown
from mdmjax import appointments

PATIENTS, FEATURES, HORIZON = 8, 5, 185.0
PAST_DAYS, HELD_OUT_DAYS, OUTCOMES = 1000, 200, 500  # each held-out day is lived many times
WORLDS = {"Independent": 0.0, "Correlation 0.7": 0.7}
BATCH, STEPS = 64, 600
BASELINE = "Fit, then the robust schedule"


def draw_days(rng, truth, count, correlation, outcomes=()):
    """Features, with the place in the day last, and durations of shape `outcomes + (count, PATIENTS)`."""
    features = rng.normal(size=(count, PATIENTS, FEATURES))
    means = 20 * np.exp(
        0.35 * np.tanh(features @ truth[0]) + 0.1 * features[..., 0] * np.tanh(features[..., 1])
    )
    spreads = 0.15 + 0.4 / (1 + np.exp(-2 * features @ truth[1]))
    own, shared = rng.normal(size=(*outcomes, count, PATIENTS)), rng.normal(size=(*outcomes, count, 1))
    scores = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared
    places = np.broadcast_to(np.linspace(-1, 1, PATIENTS)[:, None], (count, PATIENTS, 1))
    return np.float32(np.dstack([features, places])), np.float32(
        means * np.exp(spreads * scores - spreads**2 / 2)
    )


def predicted(network, features):
    """The mean and the standard deviation of each duration's logarithm."""
    outputs = jax.vmap(jax.vmap(network))(features)
    return 3 + outputs[..., 0] / 2, 0.05 + jax.nn.sigmoid(outputs[..., 1])


def realized_cost(slots, durations):
    delay = cost = 0
    for patient in range(PATIENTS):
        delay = jax.nn.relu(delay + durations[..., patient] - slots[..., patient])
        cost += delay
    return cost.mean()


@eqx.filter_jit
def robust_slots(network, features):
    return appointments.schedule(mdm.LogNormal(*predicted(network, features)), HORIZON).slots


def direct_slots(network, features):
    return HORIZON * jax.nn.softmax(predicted(network, features)[0])


def likelihood_loss(network, features, durations):
    centres, spreads = predicted(network, features)
    return (jnp.log(spreads) + ((jnp.log(durations) - centres) / spreads) ** 2 / 2).mean()


def robust_loss(network, features, durations):
    return realized_cost(robust_slots(network, features), durations)


def direct_loss(network, features, durations):
    return realized_cost(direct_slots(network, features), durations)


def descend(loss, start, inputs, rate):
    """Adam on `loss(parameters, input)`, one step for each input."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, len(inputs)))

    def step(state, given):
        updates, moments = optimizer.update(jax.grad(loss)(state[0], given), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    return jax.lax.scan(step, (start, optimizer.init(start)), inputs)[0][0]


@eqx.filter_jit
def trained(loss, network, features, durations, batches):
    weights, rest = eqx.partition(network, eqx.is_array)

    def on_batch(weights, days):
        return loss(eqx.combine(weights, rest), features[days], durations[days])

    return eqx.combine(descend(on_batch, weights, batches, 0.01), rest)


@jax.jit
@jax.vmap
def sample_average_slots(scenarios):
    """The best slots for one day's scenarios. `study` checks them against HiGHS."""

    def cost(logits, _):
        return realized_cost(HORIZON * jax.nn.softmax(logits), scenarios)

    return HORIZON * jax.nn.softmax(descend(cost, jnp.log(scenarios.mean(axis=0)), jnp.zeros(200), 0.1))


def study(seed, correlation):
    """Each method's mean cost on held-out days, and how far the sample-average slots are from optimal."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(2, FEATURES)) / np.sqrt(FEATURES)
    past = draw_days(rng, truth, PAST_DAYS, correlation)
    features, outcomes = draw_days(rng, truth, HELD_OUT_DAYS, correlation, (OUTCOMES,))
    train = functools.partial(trained, features=past[0], durations=past[1])
    batches = rng.integers(PAST_DAYS, size=(2, STEPS, BATCH))
    blank = eqx.nn.MLP(FEATURES + 1, 2, 16, 1, jnp.tanh, key=jax.random.key(seed))
    fitted = train(likelihood_loss, blank, batches=batches[0])

    # Whole past days of residuals carry the dependence. Shuffled by patient, they assume independence.
    (centres, spreads), (past_centres, past_spreads) = predicted(fitted, features), predicted(fitted, past[0])
    residuals = np.asarray((np.log(past[1]) - past_centres) / past_spreads)
    joint, shuffled = (
        jnp.exp(centres[:, None] + spreads[:, None] * scores)
        for scores in (residuals, rng.permuted(residuals, axis=0))
    )
    slots = {
        BASELINE: robust_slots(fitted, features),
        "Trained through the robust schedule": robust_slots(
            train(robust_loss, fitted, batches=batches[1]), features
        ),
        "Fit, then a sample average of independent draws": sample_average_slots(shuffled),
        "Fit, then a sample average of past days' residuals": (average := sample_average_slots(joint)),
        "Trained to give the slots directly": direct_slots(
            train(direct_loss, fitted, batches=batches[1]), features
        ),
    }
    day = np.asarray(joint[0], float)
    shortfall = (
        scenario_costs(np.asarray(average[0], float), day).mean() / solve_scenarios(day, HORIZON).cost - 1
    )
    return {name: float(realized_cost(np.asarray(each), outcomes)) for name, each in slots.items()}, shortfall


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.appointments_learning", description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(max(parser.parse_args().seeds, 2))
    rows, shortfalls = {}, []
    for world, correlation in WORLDS.items():
        runs, missed = zip(*(study(seed, correlation) for seed in seeds), strict=True)
        shortfalls += missed
        costs = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        for name, cost in costs.items():
            change = 100 * (cost / costs[BASELINE] - 1)
            error = change.std(ddof=1) / len(seeds) ** 0.5
            paired = "" if name == BASELINE else f"{change.mean():+.1f}% ({error:.1f})"
            rows.setdefault(name, {"Method": name}).update(
                {world: f"{cost.mean():.1f}", f"Change, {world.lower()}": paired}
            )
    print(markdown(list(rows.values())))
    print(f"\nOn a day of each run, the sample average cost at most {max(shortfalls):.3%} more than HiGHS's.")


if __name__ == "__main__":
    main()
