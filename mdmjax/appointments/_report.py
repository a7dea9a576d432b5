"""Schedules side by side, under independence and in the worst case."""

import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..marginals import Marginal
from ._clinic import Clinic, as_durations, map_days, require_valid
from ._cost import checked_arguments
from ._delays import delays_of, independent_days, worst_case_delays
from ._schedule import Schedule

_MOST_SIMULATED_VISITS = 50_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """Expectations under one joint law, as NumPy arrays with a row for each schedule."""

    waiting: np.ndarray
    overtime: np.ndarray
    cost: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What `report` found. It prints as a table.

    Attributes:
        names: the schedules' names.
        patients: the patients' names.
        slots: a row for each schedule.
        independent: the simulated `.waiting` of each patient, `.overtime` and `.cost`, by schedule.
        worst_case: the same, exactly, under the joint law that is worst for every delay at once.
        standard_error: of each simulated cost. It errs on the high side, since the draws are stratified.
    """

    names: tuple[str, ...]
    patients: tuple[str, ...]
    slots: np.ndarray
    independent: Outcome
    worst_case: Outcome
    standard_error: np.ndarray

    def to_dict(self) -> dict[str, Any]:
        """The same figures as plain lists and numbers, ready for JSON."""

        def row(outcome: Outcome, k: int) -> dict[str, Any]:
            return {field: values[k].tolist() for field, values in vars(outcome).items()}

        schedules = {
            name: {
                "slots": self.slots[k].tolist(),
                "independent": row(self.independent, k) | {"standard_error": float(self.standard_error[k])},
                "worst_case": row(self.worst_case, k),
            }
            for k, name in enumerate(self.names)
        }
        return {"patients": list(self.patients), "schedules": schedules}

    def __repr__(self) -> str:
        labels = ["", "patient", *self.patients, "overtime", "cost"]
        blocks = [[label.ljust(max(map(len, labels))) for label in labels]]
        for k, name in enumerate(self.names):
            columns = [_column("slot", self.slots[k], blanks=2)]
            for title, outcome in (("independent", self.independent), ("worst case", self.worst_case)):
                columns.append(
                    _column(title, np.r_[outcome.waiting[k], outcome.overtime[k], outcome.cost[k]])
                )
            lines = [name, *("  ".join(cells) for cells in zip(*columns, strict=True))]
            blocks.append([line.ljust(max(map(len, lines))) for line in lines])
        table = [" | ".join(cells).rstrip() for cells in zip(*blocks, strict=True)]
        return "\n".join(["Expected waiting of each patient, overtime and cost", *table])


def _column(title: str, values: np.ndarray, blanks: int = 0) -> list[str]:
    """Right-aligned cells, with at least two decimals and four significant digits of the largest value."""
    decimals = max(2, 3 - int(np.floor(np.log10(max(np.abs(values).max(), 1e-9)))))
    cells = [title, *(f"{value:.{decimals}f}" for value in values), *[""] * blanks]
    return [cell.rjust(max(map(len, cells))) for cell in cells]


def report(
    schedules: Any,
    durations: Any,
    *,
    wait: Any = 1.0,
    overtime: Any = 1.0,
    patients: Any = None,
    draws: int = 20_000,
    key: PRNGKeyArray | None = None,
) -> Report:
    """Show schedules side by side: expected waiting and overtime, under independence and in the worst case.

    Args:
        schedules: a `Schedule` or an array of slots; a list of them; or a dict from names to them.
        durations: one marginal per patient, with no batch axes.
        wait: the cost of a unit of waiting, a scalar or one per patient.
        overtime: the cost of a unit of time past the end of the last slot.
        patients: their names. The default counts from 1.
        draws: the number of simulated days. All the schedules meet the same days.
        key: their random key. The default is fixed, and gives other days than those that `schedule` fits.
    """
    law = as_durations(durations)
    n = law.shape[-1]
    if law.ndim > 1 or np.ndim(wait) > 1 or np.ndim(overtime) > 0:
        raise ValueError(
            f"A report covers one day, but durations, wait and overtime have shapes {law.shape}, "
            f"{np.shape(wait)} and {np.shape(overtime)}; index the batch first."
        )
    if not 2 <= operator.index(draws) <= _MOST_SIMULATED_VISITS // n:
        raise ValueError(f"draws = {draws}, but {n} patients allow 2 to {_MOST_SIMULATED_VISITS // n:,}.")
    patients = tuple(map(str, range(1, n + 1) if patients is None else patients))
    if len(patients) != n:
        raise ValueError(f"patients has {len(patients)} names, but there are {n} durations.")

    named = _named_slots(schedules, n)
    law, per_patient, per_day = checked_arguments(np.array(list(named.values())), law, wait, overtime)
    slots = per_patient.pop("slots")
    key = jax.random.key(1) if key is None else key
    *figures, standard_error, valid = _figures(slots, law, per_patient, per_day, key, draws)
    require_valid(valid)
    independent, worst_case = (Outcome(*map(np.asarray, outcome)) for outcome in figures)
    return Report(
        tuple(named), patients, np.asarray(slots), independent, worst_case, np.asarray(standard_error)
    )


def _named_slots(schedules: Any, n: int) -> dict[str, np.ndarray]:
    if not isinstance(schedules, Mapping):
        rows = schedules.slots if isinstance(schedules, Schedule) else schedules
        rows = list(rows) if np.iterable(rows) else [rows]
        several = all(isinstance(row, Schedule) or np.ndim(row) for row in rows)
        schedules = (
            {f"schedule {k + 1}": row for k, row in enumerate(rows)} if several else {"schedule": rows}
        )
    if not schedules:
        raise ValueError("schedules is empty, but a report needs at least one.")
    named = {
        str(name): np.asarray(s.slots if isinstance(s, Schedule) else s) for name, s in schedules.items()
    }
    for name, slots in named.items():
        if slots.shape != (n,):
            raise ValueError(f"The slots of {name!r} have shape {slots.shape}, but there are {n} patients.")
    return named


@functools.partial(jax.jit, static_argnames="draws")
def _figures(
    all_slots: Array, law: Marginal, per_patient: dict, per_day: dict, key: Array, draws: int
) -> tuple:
    def one_day(clinic: Clinic) -> tuple:
        days = independent_days(key, clinic.durations, draws)

        def outcome(delays: Array) -> tuple[Array, Array, Array]:
            waiting = jnp.where(clinic.present, jnp.insert(delays[:-1], 0, 0), 0)
            return waiting, delays[-1], (clinic.weights * delays).sum()

        def assess(slots: Array) -> tuple:
            slots = jnp.where(clinic.present, slots, 0)
            delays = delays_of(days - slots)
            error = (delays * clinic.weights).sum(axis=1).std(ddof=1) / draws**0.5
            return outcome(delays.mean(axis=0)), outcome(worst_case_delays(clinic.durations, slots)), error

        return *jax.lax.map(assess, all_slots), clinic.valid

    return map_days(one_day, law, per_patient, per_day)
