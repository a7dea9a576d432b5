"""`mdmjax project`: which date a project can promise."""

import argparse
import math
import re

from ..._files.dates import as_moment
from ..._files.table import Options
from ..._files.text import counted
from ...projects._plan import Plan
from ...projects._read import read_plan
from .._arguments import reading_options
from .._compiling import compile_quickly
from .._output import Result
from .analysis import Analysis, Questions
from .data import facts, table
from .report import blocks

_SMALL_PLAN = 1_000  # up to this many activities, compiling takes longer than solving
_MOST_CONFIDENCE = 0.999  # beyond this too few draws remain in the tail


def run(arguments: argparse.Namespace) -> Result:
    plan = read_plan(
        arguments.file,
        Options(**reading_options(arguments)),
        arguments.spread,
        arguments.ranges,
        arguments.project,
        arguments.start,
        arguments.workdays,
        [day for day in re.split(r"[,;]", arguments.holidays) if day.strip()],
    )
    questions = _questions(arguments, plan)
    if len(plan.tasks) <= _SMALL_PLAN:
        compile_quickly()
    analysis = Analysis(plan, questions)
    title = (
        f"{arguments.file.name}: {counted(len(plan.tasks), 'activity')}, {analysis.uncertain:,} of "
        "them uncertain"
    )
    return Result(
        title, blocks(analysis, charts=bool(arguments.report)), facts(analysis), table(analysis), plan.notes
    )


def _questions(arguments: argparse.Namespace, plan: Plan) -> Questions:
    if arguments.top < 1:
        raise ValueError(f"top = {arguments.top}, but at least one activity must be shown.")
    if arguments.budget is not None and not 0 <= arguments.budget < math.inf:
        raise ValueError(f"budget = {arguments.budget:g}, but it must be a finite number, 0 or more.")
    if not 0 <= arguments.correlation <= 1:
        raise ValueError(f"correlation = {arguments.correlation:g}, but it must be between 0 and 1.")
    confidence = arguments.confidence / 100 if 50 <= arguments.confidence < 100 else arguments.confidence
    if not 0 < confidence <= _MOST_CONFIDENCE + 1e-12:
        raise ValueError(
            f"confidence = {arguments.confidence:g}, but it must be a chance such as 0.9, above 0 and at "
            f"most {_MOST_CONFIDENCE}."
        )
    deadline = _deadline(arguments.deadline, plan)
    return Questions(arguments.correlation, confidence, arguments.top, deadline, arguments.budget)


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
