"""A small panel of travellers as a raw frame, and the arrays behind it."""

import numpy as np
import pandas as pd

MODES = ["bus", "car", "rail"]
PEOPLE, TRIPS = 150, 6
COLUMNS = {"case": "trip", "alternative": "mode", "choice": "took", "panel": "person", "available": "open"}


def travellers(seed=0):
    """Two kinds of people, of whom the older mind time more. Bus and rail share some of their noise."""
    rng = np.random.default_rng(seed)
    shape = (PEOPLE * TRIPS, 3)
    person = np.repeat(np.arange(PEOPLE), TRIPS)
    time, cost = rng.uniform(0.5, 3, (2, *shape))
    age, first = rng.uniform(20, 70, PEOPLE), rng.integers(2, size=PEOPLE)
    hurried = rng.random(PEOPLE) < 1 / (1 + np.exp((50 - age) / 10))
    worth = -np.where(hurried, 2.5, 0.3)[person, None] * time - (1.2 - 0.5 * first[person, None]) * cost
    worth += 0.8 * rng.gumbel(size=shape) + rng.normal(size=(len(person), 1)) * [1.2, 0, 1.2]
    available = np.ones(shape, bool)
    available[::7, 1] = available[3::21, 0] = False
    took = np.where(available, worth, -np.inf).argmax(axis=1)[:, None] == np.arange(3)
    by_person = {
        "person": person,
        "age": age[person],
        "first": first[person],
        "bags": rng.choice([0, 1, 3], len(person)),
    }
    return pd.DataFrame(
        {
            "trip": np.repeat(np.arange(len(person)), 3),
            "mode": MODES * len(person),
            **{name: np.repeat(values, 3) for name, values in by_person.items()},
            **{"time": time.ravel(), "cost": cost.ravel(), "open": available.ravel(), "took": took.ravel()},
        }
    )


FRAME = travellers()


def table(column, frame=FRAME):
    return frame[column].to_numpy().reshape(-1, 3)


AVAILABLE, TOOK = table("open"), table("took")
