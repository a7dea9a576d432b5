"""The command line: `python -m mdmjax`."""

from ._main import main

__all__ = ["main"]
