"""Arguments, and the turning of errors into messages."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from . import _appointments, _project, _tour


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    arguments = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name must not crash a console that lacks its letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, RuntimeError, ImportError) as error:
        return _fail(str(error))
    except KeyboardInterrupt:
        return 130
    return 0


def _fail(message: str) -> int:
    print(f"error: {message}", file=sys.stderr)
    return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m mdmjax",
        description="Bounds that hold under any dependence. With no command, runs a short tour.",
    )
    parser.set_defaults(run=_tour.run)
    commands = parser.add_subparsers(title="commands")

    def command(name: str, summary: str, file_help: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        sub.add_argument("file", type=Path, metavar="FILE", help=file_help)
        sub.add_argument("--json", action="store_true", help="print JSON for programs")
        sub.add_argument("--encoding", help="the file's encoding, such as cp1251 (default: detected)")
        sub.add_argument(
            "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' (default: detected)"
        )
        return sub

    project = command(
        "project",
        "report a project's makespans, its safe P80 and its most critical activities",
        "a .sm or .rcp file, or a CSV of id, name, predecessors, optimistic, most_likely, pessimistic",
    )
    project.set_defaults(run=_project.run)
    project.add_argument(
        "--spread",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="make each single duration triangular, from LOW to HIGH times its value, such as 0.8 1.5",
    )
    project.add_argument("--top", type=int, default=10, metavar="N", help="activities to list (default: 10)")

    appointments = command(
        "appointments",
        "schedule appointments from observed durations",
        "a CSV with one column of observed durations for each patient, in order of appointment",
    )
    appointments.set_defaults(run=_appointments.run)
    appointments.add_argument(
        "--horizon", type=float, required=True, metavar="T", help="the session's length, in the file's unit"
    )
    for flag, default, meaning in (
        ("--wait", 1.0, "the cost of a unit of a patient's waiting"),
        ("--overtime", 1.0, "the cost of a unit of overtime"),
        ("--min-slot", 0.0, "the shortest slot allowed"),
        ("--robustness", 1.0, "1 plans for the worst dependence, 0 for independence"),
    ):
        appointments.add_argument(
            flag, type=float, default=default, metavar="X", help=f"{meaning} (default: {default:g})"
        )
    return parser
