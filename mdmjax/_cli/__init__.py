"""The command line: `mdmjax`, or `python -m mdmjax`."""

from ._main import command, main

__all__ = ["command", "main"]
