"""Projects from files."""

import os
from pathlib import Path

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from mdmjax._tables import naming_file, read_text
from mdmjax.marginals import Triangular, as_float

from ._csv import parse_csv
from ._network import Network
from ._psplib import parse_rcp, parse_sm


class Project(eqx.Module):
    """A project as `read` returns it. Activities are in the order of the file.

    Attributes:
        network: The precedence network.
        durations: `Triangular` marginals if any activity is uncertain, otherwise the array `nominal`.
        nominal: The most likely duration of each activity.
    """

    network: Network
    durations: Triangular | Float[Array, " n"]
    nominal: Float[Array, " n"]

    @property
    def names(self) -> tuple[str, ...]:
        """The activities' names. One that the file repeats is followed by its id."""
        return tuple(self.network.names)

    def __repr__(self) -> str:
        kind = "triangular" if isinstance(self.durations, Triangular) else "fixed"
        return f"Project({len(self.names)} activities, {kind} durations)"


def read(
    path: str | os.PathLike[str],
    *,
    spread: tuple[float, float] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Project:
    """Read a PSPLIB `.sm` file, a Patterson `.rcp` file, or a table of activities in CSV.

    The table has the columns id, name, predecessors, optimistic, most_likely and pessimistic, or one
    column, duration, for the last three. Predecessors look like `3`, `3;7`, `3,7`, `12FS+2` or `5SS-1`.
    Resources and calendars are ignored.

    Args:
        path: The file. Any extension but `.sm` and `.rcp` means CSV.
        spread: Factors `(low, high)`, such as `(0.8, 1.5)`. An activity that the file gives one duration `d`
            gets `Triangular(low * d, d, high * d)`. Those with a range of their own keep it.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or Western Windows text.
        decimal: `"."` or `","`, for a file whose numbers could be read either way, such as `1,250`.

    Raises:
        ValueError: If the file is malformed or ambiguous. The message gives the row and the cause.
    """
    if spread is not None and not (np.shape(spread) == (2,) and 0 <= spread[0] <= 1 <= spread[1] < np.inf):
        raise ValueError(
            f"spread = {spread}, but it must be two factors with 0 <= low <= 1 <= high, like 0.8, 1.5."
        )
    path = Path(path)
    with naming_file(path):
        text = read_text(path, encoding)
        match path.suffix.lower():
            case ".sm" | ".mm":
                plan = parse_sm(text)
            case ".rcp":
                plan = parse_rcp(text)
            case _:
                plan = parse_csv(text, decimal)
        network = Network(len(plan.names), plan.links, names=plan.names)
    low, mode, high = np.array(plan.estimates).T
    if spread is not None:
        low, high = np.where(low == high, np.outer(spread, mode), [low, high])
    nominal = as_float(mode)
    return Project(network, Triangular(low, mode, high) if (low < high).any() else nominal, nominal)
