"""Project files. Each format has one reader, and all of them return a `Schedule`."""

from collections.abc import Callable
from pathlib import Path

from ..table import Options
from ..text import decode, naming_file, read_bytes
from .calendar import FIVE_DAYS, Calendar
from .model import Schedule
from .project_xml import is_xml, read_project_xml
from .psplib import parse_rcp, parse_sm
from .task_list import read_task_list
from .xer import is_xer, read_xer

_BENCHMARKS = {".sm": parse_sm, ".mm": parse_sm, ".rcp": parse_rcp}


def read_schedule(
    path: Path, options: Options, amend: Callable[[Calendar], Calendar] = lambda calendar: calendar
) -> Schedule:
    """The schedule in a file of any format. `amend` makes the user's changes to a project's calendar."""
    standard = amend(FIVE_DAYS)
    with naming_file(path):
        data = read_bytes(path)
        if path.suffix.lower() in _BENCHMARKS:
            schedule = _BENCHMARKS[path.suffix.lower()](decode(data, options.encoding))
        elif is_xml(data):
            schedule = read_project_xml(data)
        elif is_xer(data):
            schedule = read_xer(decode(data, options.encoding))
        else:
            return read_task_list(data, options, standard)
        if options.columns or options.sheet:
            raise ValueError("columns and sheets can be named only for a table, and this file is not one.")
    for project in schedule.projects:
        project.calendar = amend(project.calendar)
    return schedule
