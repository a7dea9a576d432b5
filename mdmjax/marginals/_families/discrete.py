"""Marginals that are all atoms: point masses, `Bernoulli`, `Discrete` and `Empirical`."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.arguments import NON_NEGATIVE, NUMBER, PROBABILITY, checked, require
from ..._numerics.arrays import Numbers, broadcast, concrete, joint_shape
from .._compiled import compiled
from .._laws.law import MASK, Pair
from .._laws.ordering import Atoms, ascending
from .._laws.table import EvenTable, Table, WeightedTable, extremes, pulled_in
from .._marginal import Marginal
from .._special.elementary import plus, times
from .family import Family

_SUM_TOLERANCE = 1e-4


class Atomic(Marginal):
    """Arithmetic acts on the atoms themselves, so that `sf` jumps exactly at what `quantile` returns."""

    @abstractmethod
    def _given(self) -> Atoms:
        """The atoms as they are stored: maybe unsorted, and with any values where there is no mass."""

    def _with_atoms(self, values: Array, probs: Array | None) -> Marginal:
        """A marginal of these atoms, which are taken as they are."""
        new: Marginal = object.__new__(Empirical if probs is None else Discrete)
        return new._replace(samples=values) if probs is None else new._replace(values=values, probs=probs)

    @property
    def shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self)[0].shape[:-1]

    @property
    def _has_atoms(self) -> bool:
        return True

    @property
    def _has_diffuse(self) -> bool:
        return False

    def _law(self) -> Table:
        values, probs = self._given()
        return EvenTable(values) if probs is None else WeightedTable(values, probs)

    @compiled
    def _prepared(self) -> Marginal:
        return Tabulated(self._law(), jnp.where(self._valid(), self.mean(), jnp.nan))

    def mean(self) -> Array:
        values, probs = self._given()
        if probs is None:
            return values.mean(-1)
        values = jnp.where((probs == 0) & (jnp.abs(values) >= -MASK), 0.0, values)
        return times(probs / probs.sum(-1, keepdims=True), values).sum(-1)

    def _atoms(self) -> Pair:
        """As they are stored, which saves building the table."""
        values, probs = self._given()
        if probs is None:
            return values, jnp.full_like(values, 1 / values.shape[-1])
        return pulled_in(values, probs != 0), probs / probs.sum(-1, keepdims=True)

    def _samples(self) -> Array | None:
        return self._law().values if self._given()[1] is None else None

    def _range(self) -> Pair:
        values, probs = self._given()
        low, high = extremes(values, jnp.array(True) if probs is None else probs != 0)
        return low[..., 0], high[..., 0]

    def _valid(self) -> Array:
        (values, probs), (low, high) = self._given(), self._range()
        valid = ~jnp.isnan(values).any(-1) & ((low == high) | (jnp.isfinite(low) & jnp.isfinite(high)))
        if probs is None:
            return valid
        return valid & (probs >= 0).all(-1) & (jnp.abs(probs.sum(-1) - 1) <= _SUM_TOLERANCE)

    def _masked(self) -> Array:
        return self._range()[1] <= MASK

    def _transformed(self, fn: Callable[[Array], Array]) -> Marginal:
        values, probs = self._given()
        return self._with_atoms(fn(values), probs)

    def _shifted(self, shift: Array) -> Marginal:
        return self._transformed(lambda values: plus(values, shift[..., None]))

    def _positive_part(self) -> Marginal:
        return self._transformed(lambda values: jnp.where(values <= 0, 0.0, values))

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        factor = factor[..., None]

        def in_order(x: Array) -> Array:
            return x[..., ::sign] if sign else jnp.where(factor < 0, x[..., ::-1], x)

        values, probs = jax.tree.map(in_order, self._given())
        return self._with_atoms(times(factor, values), probs)


class Tabulated(Atomic):
    """What `_prepared` returns. `expectation` is NaN where the original was invalid."""

    table: Table
    expectation: Array

    def _given(self) -> Atoms:
        values = jnp.where(jnp.isnan(self.expectation)[..., None], jnp.nan, self.table.values)
        return values, getattr(self.table, "probs", None)

    def _law(self) -> Table:
        return self.table

    def _prepared(self) -> Self:
        return self

    def mean(self) -> Array:
        return self.expectation

    def _shifted(self, shift: Array) -> Marginal:
        """A shift changes neither the order of the atoms nor their stop-losses."""
        table = eqx.tree_at(lambda table: table.values, self.table, plus(self.table.values, shift[..., None]))
        return Tabulated(table, super()._shifted(shift).mean())


class Point(Atomic, Family):
    """A point mass: what a plain array stands for."""

    value: Array
    _domains: ClassVar = {"value": NUMBER}

    def __init__(self, value: Numbers):
        self._set_parameters(value)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def _given(self) -> Atoms:
        return self.value[..., None], None

    def _with_atoms(self, values: Array, probs: Array | None) -> Marginal:
        return self._replace(value=values[..., 0])

    def _prepared(self) -> Self:
        return self


class Bernoulli(Atomic, Family):
    """1 with probability `p`, otherwise 0."""

    p: Array
    _domains: ClassVar = {"p": PROBABILITY}

    def __init__(self, p: Numbers):
        self._set_parameters(p)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.p.shape

    def _given(self) -> Atoms:
        zero = jnp.zeros_like(self.p)
        return jnp.stack([zero, zero + 1], -1), jnp.stack([1 - self.p, self.p], -1)


class Discrete(Atomic):
    """Atoms at `values` with probabilities `probs`, on the last axis, in any order, repeats allowed.

    The probabilities must sum to 1 within 1e-4, and are then renormalised. An atom of probability 0 is
    absent, whatever its value. The fields hold the atoms in ascending order.
    """

    values: Array
    probs: Array

    def __init__(self, values: Numbers, probs: Numbers):
        values = checked("values", values, NUMBER, owner="Discrete")
        probs = checked("probs", probs, NON_NEGATIVE, owner="Discrete")
        shape = joint_shape("Discrete", {"values": jnp.shape(values), "probs": jnp.shape(probs)})
        _require_atoms("Discrete", "values", shape)
        known_values, known_probs = concrete(values), concrete(probs)
        if known_probs is not None:
            total = np.broadcast_to(known_probs, (*known_probs.shape[:-1], shape[-1])).sum(-1, dtype=float)
            requirement = "probabilities must sum to 1 along the last axis; divide them by their sum"
            require(abs(total - 1) <= _SUM_TOLERANCE, requirement, owner="Discrete", **{"sum(probs)": total})
        if known_values is None or known_probs is None:
            self.values, self.probs = _sorted_on_device(values, probs)
            return
        known_values, known_probs = np.broadcast_arrays(known_values, known_probs)
        _require_finite_mean("Discrete", "values", known_values, known_probs > 0)
        if not _is_sorted(known_values):
            order = np.argsort(known_values, -1)
            values, probs = (
                _placed_like(np.take_along_axis(known, order, -1), given)
                for known, given in ((known_values, values), (known_probs, probs))
            )
        self.values, self.probs = broadcast(values, probs)

    def _given(self) -> Atoms:
        return self.values, self.probs


class Empirical(Atomic):
    """Equally likely atoms at `samples`, on the last axis. The field holds them in ascending order."""

    samples: Array

    def __init__(self, samples: Numbers):
        samples = checked("samples", samples, NUMBER, owner="Empirical")
        _require_atoms("Empirical", "samples", jnp.shape(samples))
        known = concrete(samples)
        if known is None:
            self.samples = _sorted_on_device(samples)[0]
            return
        _require_finite_mean("Empirical", "samples", known, np.True_)
        (self.samples,) = broadcast(samples if _is_sorted(known) else _placed_like(np.sort(known), samples))

    def _given(self) -> Atoms:
        return self.samples, None


def as_marginal(x: Marginal | Numbers) -> Marginal:
    """A marginal as it is; numbers as point masses."""
    return x if isinstance(x, Marginal) else Point(x)


@compiled
def _sorted_on_device(*given: Any) -> Any:
    values, *probs = broadcast(*given)
    return ascending(values, probs[0] if probs else None)


def _is_sorted(values: np.ndarray) -> bool:
    return bool(np.all(values[..., 1:] >= values[..., :-1]))


def _placed_like(new: np.ndarray, given: Any) -> Any:
    """Sorting on the host must not undo the sharding of the caller's array."""
    sharded = isinstance(given, Array) and given.shape == new.shape and given.committed
    return jax.device_put(new, given.sharding) if sharded else new


def _require_atoms(owner: str, name: str, shape: tuple[int, ...]) -> None:
    if not shape or shape[-1] == 0:
        raise ValueError(f"{owner}: {name} has shape {shape}, but its last axis must hold at least one atom.")


def _require_finite_mean(owner: str, name: str, values: np.ndarray, present: Any) -> None:
    infinite = np.isinf(values) & present
    if infinite.any():
        alone = ((values == np.inf) | ~present).all(-1) | ((values == -np.inf) | ~present).all(-1)
        requirement = "an infinite atom beside other values leaves no finite mean; give it probability 0"
        require(~infinite | alone[..., None], requirement, owner=owner, **{name: values})
