"""`mdmjax appointments`: a timetable from the lengths of past visits."""

import argparse

from ... import appointments
from ..._files.table import Options
from ..._files.text import counted
from ..._files.visits.day import read_day
from ...appointments._history import History
from ...appointments._records import Records
from .._arguments import reading_options
from .._compiling import compile_quickly
from .._output import Result
from .analysis import Analysis
from .data import facts, table
from .report import blocks
from .session import session_of

_SMALL_DAY = 20  # up to this many patients, compiling takes longer than solving


def run(arguments: argparse.Namespace) -> Result:
    options = reading_options(arguments)
    visits = appointments.read(arguments.file, **options)
    day = read_day(arguments.day, visits, Options(**options))
    lengths, rates = list(visits.durations.values()), visits.no_show_rates.values()
    no_shows = [round(len(own) * rate / (1 - rate)) for own, rate in zip(lengths, rates, strict=True)]
    records = Records.of(lengths, no_shows, day.kinds)
    if len(day.kinds) <= _SMALL_DAY:
        compile_quickly()
    analysis = Analysis(records, History(visits, records), day.labels, session_of(arguments, visits, day))
    title = (
        f"{arguments.file.name}: {counted(len(day.kinds), 'patient')} in {analysis.session.horizon:g} "
        f"{visits.unit}, who take {records.means.sum():.4g} on average"
    )
    shown = blocks(analysis, visits, charts=bool(arguments.report))
    return Result(title, shown, facts(analysis), table(analysis), visits.notes)
