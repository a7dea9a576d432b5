"""Hard costs, as plain arrays. An instance is an ordinary one with up to three kinds of difficulty."""

from typing import NamedTuple

import numpy as np

import mdmjax as mdm

from .sets import Set

KINDS = {
    "low": "one to three costs of -1e3 to -1e30",
    "high": "one to three costs of 1e3 to 1e30",
    "mask": "one or two costs of -inf",
    "offset": "1e3 to 1e28, of either sign, added to every cost",
    "potentials": "large shifts that X cancels",
    "outlier": "one to three atoms at 1e3 to 1e28, of either sign",
    "tiny": "some scales of 1e-2 to 1e-4",
    "mixed": "some scales of 0, and one of up to 1e2",
    "wide": "locations 10 to 100 times as far apart",
    "ties": "whole numbers, so that many decisions tie",
    "units": "everything in units of 1e-9 to 1e9",
}
CONTINUOUS = {
    "Normal": mdm.Normal,
    "Logistic": mdm.Logistic,
    "Exponential": lambda loc, scale: mdm.Exponential(scale) + loc,
}
ATOMS = {"Constant": 1, "Discrete": 4, "Empirical": 10}
FAMILIES = [*CONTINUOUS, *ATOMS]
ORDINARY, MUST_CONVERGE, MAY_FAIL = CLASSES = "ordinary", "must converge", "may fail"
_ORDINARY_KINDS = np.isin(list(KINDS), ["wide", "units"])
_LARGEST_OFFSET = 1e7
_DECIDED = 1e-9  # the distance of x from a bound that counts as none
_DENOMINATOR = 64  # Discrete's probabilities are multiples of 1 / 64, so that no float type rounds them


class Costs(NamedTuple):
    """A batch of instances, or one. Continuous laws have one value each, which is their location."""

    values: np.ndarray  # batch x coordinates x atoms, ascending, in the float type of the solve
    scales: np.ndarray
    counts: np.ndarray  # the atoms' probabilities are in these proportions
    outliers: np.ndarray  # the sign of each far atom, and 0 for the others
    huge: np.ndarray  # what "low" and "high" added to each coordinate
    offset: np.ndarray  # the largest other shift, in units; infinite if X does not cancel it
    unit: np.ndarray
    ordinary: np.ndarray  # the size that the problem would have without its large numbers
    kinds: np.ndarray

    def at(self, index: int) -> "Costs":
        return Costs(*(field[index] for field in self))

    def arguments(self, family: str, shape: tuple[int, ...]) -> list[np.ndarray]:
        """What the family's constructor takes, for a polytope of this shape."""
        probs = (self.counts / _DENOMINATOR).astype(self.values.dtype)
        arrays = {
            "Constant": [self.values[..., 0]],
            "Discrete": [self.values, probs],
            "Empirical": [self.values],
        }
        batch = self.ordinary.shape
        given = arrays.get(family, [self.values[..., 0], self.scales])
        return [x.reshape(batch + shape + x.shape[len(batch) + 1 :]) for x in given]


def marginal(family: str, *arguments):
    builders = CONTINUOUS | {"Constant": lambda x: x, "Discrete": mdm.Discrete, "Empirical": mdm.Empirical}
    return builders[family](*arguments)


def _instance(rng: np.random.Generator, case: Set, family: str, kinds: list[str]) -> Costs:
    n, atoms = case.points.shape[1], ATOMS.get(family, 1)
    unit = 10 ** rng.uniform(-9, 9) if "units" in kinds else 1.0

    def some(most: int) -> np.ndarray:
        return rng.choice(n, rng.integers(1, min(most, n) + 1), replace=False)

    def large(count: int, most: float) -> np.ndarray:
        """Half are moderate, where rounding leaves part of the ordinary costs, and some are round."""
        least = 3 + np.log10(unit)
        decades = rng.uniform(least, rng.choice([least + 7, most]), count)
        return 10 ** (decades.round() if rng.random() < 0.3 else decades)

    loc = rng.normal(size=n) * (10 ** rng.uniform(1, 2) if "wide" in kinds else 1)
    scales = np.exp(rng.choice([0, 0.5]) * rng.normal(size=n))
    if "tiny" in kinds:
        scales[some(n)] *= 10 ** rng.uniform(-4, -2)
    if "mixed" in kinds:
        scales[some(n)] = 0
        scales[some(1)] = 10 ** rng.uniform(0, 2)
    values = loc[:, None] + (scales[:, None] * rng.normal(size=(n, atoms)) if atoms > 1 else 0)
    values, scales = unit * (values.round() if "ties" in kinds else values), unit * scales
    ordinary = np.ptp(case.points, axis=0) @ (np.abs(values).mean(axis=1) + scales)

    outliers, offsets, huge = np.zeros((n, atoms)), np.zeros(n), np.zeros(n)
    if "outlier" in kinds:
        chosen = some(3)
        outliers[chosen, 0] = rng.choice([-1, -1, 1], len(chosen))
        values[chosen, 0] = outliers[chosen, 0] * large(rng.choice([1, len(chosen)]), 28)
    if "offset" in kinds:
        offsets += rng.choice([-1, 1]) * large(1, 28)
    if "potentials" in kinds:
        # A power of 2, so that rounding does not undo the cancelling.
        shifts = rng.integers(-3, 4, len(case.cancelled)) @ case.cancelled
        offsets += shifts * 2 ** np.log2(large(1, 27)).round()
    for kind, sign in (("low", -1), ("high", 1)):
        if kind in kinds:
            chosen = some(3)
            huge[chosen] += sign * large(rng.choice([1, len(chosen)]), 30)
    values = values + offsets[:, None] + huge[:, None]
    if "mask" in kinds:
        chosen = some(2)
        values[chosen], huge[chosen], outliers[chosen] = -np.inf, 0, 0
    cancelled = "offset" not in kinds or not np.ptp(case.points.sum(axis=1))
    offset = np.abs(offsets).max() / unit if cancelled else np.inf
    counts = np.ones((n, atoms), int)
    if family == "Discrete":
        counts = rng.multinomial(_DENOMINATOR, rng.dirichlet([0.5, 1, 1, 1], n))
    order = np.argsort(values)
    values, counts, outliers = (np.take_along_axis(x, order, 1) for x in (values, counts, outliers))
    return Costs(values, scales, counts, outliers, huge, offset, unit, ordinary, np.isin(list(KINDS), kinds))


def draw(rng: np.random.Generator, case: Set, family: str, dtype: str, count: int, pool: list[str]) -> Costs:
    """`count` instances whose kinds come from `pool`, as far as they apply to this set and family."""
    absent = {
        "outlier": ATOMS.get(family, 1) == 1,
        "mixed": family == "Constant",
        "potentials": not len(case.cancelled),
    }
    pool = [kind for kind in pool if not absent.get(kind)]
    sizes = rng.choice(4, count, p=[0.1, 0.4, 0.3, 0.2])
    drawn = [_instance(rng, case, family, list(rng.permutation(pool)[:size])) for size in sizes]
    costs = Costs(*map(np.array, zip(*drawn, strict=True)))
    return costs._replace(values=costs.values.astype(dtype), scales=costs.scales.astype(dtype))


def class_of(case: Set, costs: Costs, x: np.ndarray, far_atoms_compete: bool) -> str:
    """What is promised for one instance, whose exact optimum is x.

    Huge costs do not compete if each has its way: x is at its highest level where the cost is huge and
    positive, and at its lowest where it is negative.
    """
    if not np.any(costs.kinds & ~_ORDINARY_KINDS):
        return ORDINARY
    wanted = np.where(costs.huge > 0, case.points.max(axis=0), case.points.min(axis=0))
    compete = far_atoms_compete or np.any((costs.huge != 0) & (np.abs(x - wanted) > _DECIDED))
    return MAY_FAIL if compete or costs.offset > _LARGEST_OFFSET else MUST_CONVERGE
