"""`mdmjax appointments`: a timetable from the lengths of past visits."""

import argparse

import numpy as np

from ..._files.table import Options
from ..._files.text import counted
from ..._files.visits import read_visits
from ..._files.visits.day import read_day
from ...appointments._records import Records
from .._compiling import compile_quickly
from .._output import Result
from .analysis import Analysis
from .data import facts, table
from .report import blocks
from .session import session_of

_SMALL_DAY = 20  # up to this many patients, compiling takes longer than solving


def run(arguments: argparse.Namespace) -> Result:
    options = Options(arguments.encoding, arguments.decimal, arguments.sheet, dict(arguments.column))
    visits = read_visits(arguments.file, options)
    day = read_day(arguments.day, visits, options)
    records = Records([np.sort(column) for column in visits.observed], day.kinds)
    if len(day.kinds) <= _SMALL_DAY:
        compile_quickly()
    analysis = Analysis(records, day.labels, session_of(arguments, visits, day))
    title = (
        f"{arguments.file.name}: {counted(len(day.kinds), 'patient')} in {analysis.session.horizon:g} "
        f"{visits.unit}, who take {records.means.sum():.4g} on average"
    )
    shown = blocks(analysis, visits, charts=bool(arguments.report))
    return Result(title, shown, facts(analysis), table(analysis), visits.notes)
