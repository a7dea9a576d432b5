"""Dates, lengths of time and chances, as a project's report writes them."""

import math
from datetime import datetime

from ...projects._plan import Plan

_ROUNDING = 1e-6


def day(moment: datetime) -> str:
    return f"{moment:%a} {moment.day} {moment:%b %Y}"


def when(plan: Plan, time: float) -> str:
    return day(plan.clock.moment(time)) if plan.clock else plan.length(time)


def by_when(plan: Plan, time: float) -> str:
    """A time to publish is rounded up."""
    return when(plan, time if plan.clock else math.ceil(10 * time - _ROUNDING) / 10)


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def chance(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def at_most(share: float) -> str:
    return percent(math.ceil(1000 * share - _ROUNDING) / 1000)


def amount(plan: Plan, time: float) -> str:
    """A length of time with its sign."""
    return f"+{plan.length(time)}" if time > 0 else plan.length(time)
