"""Running a command, and the turning of errors into messages."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

import jax

from ._arguments import parser
from ._compiling import compile_quickly, use_compilation_cache
from ._output import check_destinations, deliver

_OBJECTS_BETWEEN_COLLECTIONS = 500_000


def command() -> int:
    """The entry point of a process of its own."""
    # Tracing makes millions of small objects, and each collection would walk all that was imported.
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    arguments = parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name must not crash a console that lacks its letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.filterwarnings("ignore", ".*compilation cache")  # a full disk costs only time
            _run(arguments, caught)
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


def _run(arguments: argparse.Namespace, caught: list[warnings.WarningMessage]) -> None:
    """Each command imports only what it needs."""
    if arguments.command is None:
        from . import _tour

        compile_quickly()
        _tour.run()
        return
    check_destinations(arguments)
    if arguments.command == "project":
        from ._project import run
    else:
        from ._appointments import run
    result = run(arguments)
    warned = list(dict.fromkeys(str(warning.message) for warning in caught))
    for message in warned:
        print(f"warning: {message}", file=sys.stderr)
    deliver(result, warned, arguments)
