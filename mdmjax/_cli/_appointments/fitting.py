"""From records to slots. Only the schedule is compiled; all that prices it is NumPy."""

import numpy as np

from ... import appointments
from ...appointments._grid import on_grid
from ...appointments._records import Records
from .session import Session

_DRAWS = 500  # four times as many lower the cost by about 0.1%, and a report takes some 30 fits
_GRID_DRAWS = 2_000
_ATOMS, _ATOMS_ON_A_LONG_DAY, _LONG_DAY = 64, 16, 100


def fit(records: Records, session: Session, robustness: float) -> appointments.Schedule:
    """The interior-point method's work grows with the atoms, so only the closed form gets them all."""
    atoms = _ATOMS if len(records.kinds) <= _LONG_DAY else _ATOMS_ON_A_LONG_DAY
    return appointments.schedule(
        records.laws(None if robustness == 1 and not session.min_slot else atoms),
        session.horizon,
        wait=session.wait * records.come,
        overtime=session.overtime,
        min_slot=session.min_slot,
        robustness=robustness,
        draws=_DRAWS,
    )


def bookable(slots: np.ndarray, records: Records, session: Session, robustness: float) -> np.ndarray:
    """The slots on the session's grid, if it has one."""
    if not session.grid:
        return slots
    days, weights = records.blend(robustness, _GRID_DRAWS), records.weights(session.wait, session.overtime)
    return on_grid(slots, session.grid, session.min_slot_on_grid, days, weights, session.min_slot)


def by_means(records: Records, session: Session) -> np.ndarray:
    """The session, divided in proportion to the time that each patient takes."""
    means = records.means
    return session.horizon * (means / means.sum() if means.any() else np.full(len(means), 1 / len(means)))
