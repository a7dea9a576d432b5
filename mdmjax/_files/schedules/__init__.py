"""Project files. Each format has one reader, and all of them return a `Schedule`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ..table import Options
from ..text import decode, naming_file, read_bytes
from .calendar import FIVE_DAYS, Calendar
from .model import Schedule
from .mpxj import convert, is_mpp, read_primavera_xml
from .project_xml import is_xml, parse_xml, read_project_xml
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
            parse = _BENCHMARKS[path.suffix.lower()]
        elif is_xml(data):
            parse = _read_xml
        elif is_xer(data):
            parse = read_xer
        elif is_mpp(data):
            data, parse, options = convert(data, ".mpp"), _read_xml, replace(options, encoding=None)
        else:
            return read_task_list(data, options, standard)
        if options.columns or options.sheet:
            raise ValueError("columns and sheets can be named only for a table, and this file is not one.")
        text, notes = decode(data, options.encoding)
        schedule = parse(text)
    schedule.notes += notes
    amended = {id(project.calendar): amend(project.calendar) for project in schedule.projects}
    for project in schedule.projects:
        project.calendar = amended[id(project.calendar)]
    schedule.links = [
        link._replace(calendar=amended[id(link.calendar)]) if id(link.calendar) in amended else link
        for link in schedule.links
    ]
    return schedule


def _read_xml(text: str) -> Schedule:
    root = parse_xml(text)
    name = root.tag.rpartition("}")[2]
    if name == "Project":
        return read_project_xml(root)
    if name == "APIBusinessObjects":
        return read_primavera_xml(root, text)
    raise ValueError(
        f"this XML starts with <{name[:40]}>, so it is neither Microsoft Project's nor Primavera's."
    )
