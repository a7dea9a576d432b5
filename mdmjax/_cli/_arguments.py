"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="mdmjax",
        description="Bounds that hold under any dependence. With no command, runs a short tour.",
    )
    commands = top.add_subparsers(title="commands", dest="command")

    def command(name: str, summary: str, file_help: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        sub.add_argument("file", type=Path, metavar="FILE", help=file_help)
        return sub

    project = command(
        "project",
        "say which date a project can promise, and which activities decide it",
        "a task list in CSV or .xlsx, Microsoft Project XML, Primavera XER, or a .sm or .rcp file",
    )
    _add_project_flags(project)
    _add_common_flags(project, "duration=Dauer")
    appointments = command(
        "appointments",
        "make a clinic's timetable from the lengths of past visits",
        "CSV or .xlsx: a log with one past visit to a row, or one column of durations for each patient",
    )
    _add_appointment_flags(appointments)
    _add_log_flags(appointments)
    _add_common_flags(appointments, "type=Art")
    return top


def _role_and_column(text: str) -> tuple[str, str]:
    role, equals, column = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must be ROLE=COLUMN, such as duration=Days or duration=3")
    return role.strip().casefold().replace("-", "_").replace(" ", "_"), column.strip()


def _add_common_flags(sub: argparse.ArgumentParser, example: str) -> None:
    add = sub.add_argument_group("reading the file").add_argument
    add("--sheet", metavar="NAME", help="the workbook's sheet (default: the one that fits best)")
    add(
        "--column",
        type=_role_and_column,
        action="append",
        default=[],
        metavar="ROLE=COLUMN",
        help=f"name a column by its heading or number, such as {example}; may be repeated",
    )
    add("--encoding", help="the file's encoding, such as cp1251 (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' (default: detected)")
    add("--date-order", choices=["dmy", "mdy"], help="for dates such as 6/8/26 (default: detected)")
    add = sub.add_argument_group("output").add_argument
    add("--report", type=Path, metavar="FILE.html", help="also write the report as one page, with charts")
    add("--csv", type=Path, metavar="FILE.csv", help="also write the table")
    add("--json", action="store_true", help="print JSON for programs")


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags on how to read the file, as keywords for `Options` or for the public readers."""
    names = ("encoding", "decimal", "sheet", "date_order", "unit", "seen", "no_show")
    given = {name: getattr(arguments, name) for name in names if name in arguments}
    return {**given, "columns": dict(arguments.column)}


def _add_log_flags(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("the log").add_argument
    add("--unit", choices=["seconds", "minutes", "hours"], help="of bare durations (default: minutes)")
    for flag, meaning in (("--seen", "was seen"), ("--no-show", "did not come")):
        text = f"a status which means that the patient {meaning}; may be repeated"
        add(flag, action="append", default=[], metavar="STATUS", help=text)


def _add_project_flags(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("uncertainty").add_argument
    add(
        "--spread",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="make each single duration triangular, from LOW to HIGH times its value, such as 0.8 1.5",
    )
    add("--ranges", type=Path, metavar="FILE", help="a table of id, optimistic and pessimistic")
    add(
        "--correlation",
        type=float,
        default=0.3,
        metavar="R",
        help="how strongly delays go together, from 0 to 1 (default: 0.3)",
    )
    add = sub.add_argument_group("questions").add_argument
    add(
        "--confidence",
        type=float,
        default=0.8,
        metavar="P",
        help="the chance of meeting the headline's date (default: 0.8)",
    )
    add("--deadline", metavar="WHEN", help="give the chance of missing this date, or this length of time")
    add("--budget", type=float, metavar="X", help="say what to shorten with X days, or X of the crash costs")
    add("--top", type=int, default=10, metavar="N", help="drivers to list (default: 10)")
    add("--project", metavar="NAME", help="one of the file's projects (default: all together)")
    add = sub.add_argument_group("calendar").add_argument
    add("--start", metavar="DATE", help="when the remaining work starts, such as 2026-03-02")
    add("--workdays", metavar="DAYS", help="such as mon-sat (default: the file's, or mon-fri)")
    add("--holidays", metavar="DATES", default="", help="more days off, such as 2026-12-25,2027-01-01")


def _add_appointment_flags(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("the day")
    length, add = group.add_mutually_exclusive_group(required=True).add_argument, group.add_argument
    length("--horizon", type=float, metavar="T", help="the session's length, in the file's unit")
    length("--end", metavar="HH:MM", help="when the session ends; needs --start")
    add("--start", metavar="HH:MM", help="the time of the first appointment")
    add("--grid", type=float, metavar="MINUTES", help="round the times to this (default with --start: 5)")
    add("--day", metavar="VISITS", help='the visits in order: "New, 3 x Review", or a table of them')
    add(
        "--current",
        metavar="SLOTS",
        help="today's schedule: 15, or 30,15,15, or 8:00,8:30, or New=30,Review=15",
    )
    add("--reorder", action="store_true", help="the order is free, so use the best one found")
    add = sub.add_argument_group("the trade").add_argument
    for flag, meaning in (
        ("--wait", "the cost of a unit of a patient's waiting (default: 1)"),
        ("--overtime", "the cost of a unit of overtime (default: 1)"),
    ):
        add(flag, type=float, default=1.0, metavar="X", help=meaning)
    add(
        "--min-slot",
        type=float,
        metavar="X",
        help="the shortest slot (default: one step of the grid, or 5 minutes)",
    )
    add(
        "--robustness",
        type=float,
        metavar="X",
        help="1 plans for the worst dependence, 0 for independence "
        "(default: chosen on held-out days, or 0.25)",
    )
