"""A clinic's records: a log with one visit to a row, or one column of durations for each patient."""

import dataclasses
from pathlib import Path

from ..numbers import MINUTES
from ..sheets import read_sheet
from ..table import Options, Row
from ..text import naming_file, read_bytes, without_collecting
from .columns import numbers_under_a_header, read_patient_columns
from .log import log_headings, read_log
from .model import Visits

_LOG_WEIGHT = 10_000  # the headings of a log outweigh any count of numbers


@without_collecting()
def read_visits(path: Path, options: Options) -> Visits:
    if options.unit is not None and options.unit not in MINUTES:
        raise ValueError(f"unit = {options.unit!r}, but it must be 'seconds', 'minutes' or 'hours'.")
    headings = log_headings(options)

    def score(rows: list[Row]) -> int:
        fit = headings.score(rows)
        return _LOG_WEIGHT * fit * (fit > 1) + numbers_under_a_header(rows)

    with naming_file(path):
        sheet = read_sheet(read_bytes(path), options, score).visible()
        visits = read_log(sheet, options) or read_patient_columns(sheet, options)
    return dataclasses.replace(visits, notes=[*sheet.notes, *visits.notes, f"Times are in {visits.unit}."])
