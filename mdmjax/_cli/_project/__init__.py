"""`mdmjax project`: which date a project can promise."""

import argparse
import math
import re

from ..._files.dates import as_moment
from ..._files.table import Options
from ..._files.text import counted
from ...projects._plan import Plan
from ...projects._read import read_plan
from .._compiling import compile_quickly
from .._output import Result
from .analysis import Analysis
from .data import facts, table
from .report import blocks

_SMALL_PLAN = 1_000  # up to this many activities, compiling takes longer than solving


def run(arguments: argparse.Namespace) -> Result:
    options = Options(
        arguments.encoding, arguments.decimal, arguments.sheet, dict(arguments.column), arguments.date_order
    )
    plan = read_plan(
        arguments.file,
        options,
        arguments.spread,
        arguments.ranges,
        arguments.project,
        arguments.start,
        arguments.workdays,
        [day for day in re.split(r"[,;]", arguments.holidays) if day.strip()],
    )
    if arguments.top < 1:
        raise ValueError(f"top = {arguments.top}, but at least one activity must be shown.")
    if arguments.budget is not None and not 0 <= arguments.budget < math.inf:
        raise ValueError(f"budget = {arguments.budget:g}, but it must be a finite number, 0 or more.")
    if len(plan.tasks) <= _SMALL_PLAN:
        compile_quickly()
    analysis = Analysis(plan, arguments.top, _deadline(arguments.deadline, plan), arguments.budget)
    title = (
        f"{arguments.file.name}: {counted(len(plan.tasks), 'activity')}, {analysis.uncertain:,} of "
        "them uncertain"
    )
    return Result(
        title, blocks(analysis, charts=bool(arguments.report)), facts(analysis), table(analysis), plan.notes
    )


def _deadline(text: str | None, plan: Plan) -> float | None:
    """A length of time in the plan's unit, or the end of a date."""
    if text is None:
        return None
    if re.fullmatch(r"[0-9]{1,7}(\.[0-9]*)?", text.strip()):
        return float(text)
    moment = as_moment("deadline", text, end_of_day=True)
    if plan.clock is None:
        raise ValueError(
            f"The deadline is a date, but the file has no start. Add --start, or give it in {plan.unit}."
        )
    if moment < plan.clock.origin:
        raise ValueError(f"The deadline {text} is before the work starts, on {plan.clock.origin:%Y-%m-%d}.")
    return plan.clock.time(moment)
