"""A clinic's records from a file."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from .._files.table import Options
from .._files.visits import read_visits
from .._files.visits.model import Visits


def read(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str | int] | None = None,
    unit: str | None = None,
    seen: str | Iterable[str] = (),
    no_show: str | Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Visits:
    """Read a log of past visits, or one column of durations for each patient, in CSV or `.xlsx`.

    A log has one visit to a row, with its type and either its duration or its start and end. It may also
    have a status, a date and a clinician. A row that cannot be a visit is left out, and named in a warning.

    Args:
        path: The file.
        columns: For the roles type, duration, start, end, status, date, time and clinician, the heading or
            the number of their column; `""` for none.
        unit: `"seconds"`, `"minutes"` or `"hours"`, for durations that state none. The default is minutes.
        seen: More statuses which mean that the patient was seen.
        no_show: More statuses which mean that the patient did not come.
        sheet: The sheet of a workbook. By default it is the one with the most known headings.
        encoding: The file's encoding, where it is detected wrongly.
        decimal: `"."` or `","`, for a file whose numbers could be read either way, such as `1,250`.
        date_order: `"dmy"` or `"mdy"`, for a file whose dates could be read either way.

    Raises:
        ValueError: If the headings are not recognized, over a quarter of the rows cannot be read, or the file
            is damaged or too large. The message gives the cause, and the option that settles it.
    """
    words = [(given,) if isinstance(given, str) else tuple(given) for given in (seen, no_show)]
    return read_visits(Path(path), Options(encoding, decimal, sheet, columns or {}, date_order, unit, *words))
