"""A project's figures for programs: the JSON object and the table of activities."""

import functools
from collections.abc import Callable

import numpy as np

from ...projects._plan import Plan
from .analysis import LEVELS, Analysis, percentile


def _date(plan: Plan, time: float, *, starting: bool = False) -> str | None:
    return plan.clock.moment(time, starting=starting).date().isoformat() if plan.clock else None


def _span(analysis: Analysis, index: int) -> tuple[str | float, str | float]:
    """The nominal start and finish, as dates if the plan has them. Finished work keeps its own."""
    plan, task = analysis.plan, analysis.plan.tasks[index]
    start, finish = float(analysis.starts[index]), float(analysis.finishes[index])
    if plan.clock is None:
        return start, finish
    first = (
        task.start.date().isoformat()
        if task.started and task.start
        else _date(plan, start, starting=finish > start)
    )
    last = task.finish.date().isoformat() if task.finished and task.finish else _date(plan, finish)
    return str(first), str(last)


def _at_levels(time_at: Callable[[float], float]) -> dict[str, float]:
    return {f"p{100 * level:g}": time_at(level) for level in LEVELS}


def facts(analysis: Analysis) -> dict[str, object]:
    plan, draws = analysis.plan, analysis.independent.makespans
    activities = [
        {
            "name": plan.names[i],
            "nominal": float(plan.nominal[i]),
            "criticality": float(analysis.criticality[i]),
            "id": task.id,
            "probability": float(plan.probabilities[i]),
            "effect": float(analysis.effects[i]),
        }
        for i, task in enumerate(plan.tasks)
    ]
    percentiles = {
        "independent": _at_levels(functools.partial(percentile, analysis.independent)),
        "correlated": _at_levels(functools.partial(percentile, analysis.correlated)),
        "safe": _at_levels(analysis.safe_time),
    }
    times = {
        "nominal_makespan": analysis.nominal,
        "independent_makespan": float(draws.mean()),
        "independent_p80": percentiles["independent"]["p80"],
        "worst_case_makespan": analysis.worst,
        "safe_p80": percentiles["safe"]["p80"],
        "headline": analysis.headline,
        "safe_headline": analysis.safe,
    }
    found: dict[str, object] = {
        "uncertain_activities": analysis.uncertain,
        "unit": plan.unit,
        "correlation": analysis.correlation,
        "confidence": analysis.confidence,
        **percentiles,
        **times,
        "independent_standard_error": float(draws.std() / np.sqrt(draws.size)),
        "worst_case_lower": analysis.lower,
        "worst_case_upper": analysis.upper,
    }
    if plan.clock:
        found["dates"] = {key: _date(plan, time) for key, time in {"start": 0.0, **times}.items()} | {
            name: {key: _date(plan, time) for key, time in row.items()} for name, row in percentiles.items()
        }
        found["stored"] = [
            {
                "project": each.project,
                "finish": each.stored.date().isoformat(),
                "nominal_finish": each.ours.date().isoformat(),
                "difference": each.difference,
                "causes": each.causes,
            }
            for each in analysis.stored
        ]
    if deadline := analysis.deadline:
        found["deadline"] = {
            "time": deadline.time,
            "miss_independent": deadline.independent,
            "miss_correlated": deadline.correlated,
            "miss_bound": deadline.bound,
        }
    if plan_after := analysis.shortening:
        found["budget"] = {
            "shorten": [
                {"name": plan.names[i], "id": plan.tasks[i].id, "by": time, "cost": cost}
                for i, time, cost in plan_after.cuts
            ],
            "worst_case_makespan": plan_after.worst,
            "lower": plan_after.lower,
            "safe_p80": plan_after.safe_p80,
            "headline": plan_after.headline,
            "safe_headline": plan_after.safe,
        }
    return found | {
        "drivers": [activities[i] for i in analysis.drivers],
        "most_critical": [activities[i] for i in analysis.critical],
        "activities": activities,
    }


def table(analysis: Analysis) -> list[list[str | float]]:
    plan = analysis.plan
    estimates = dict(
        zip(("optimistic", "most_likely", "pessimistic"), plan.estimates.T.tolist(), strict=True)
    )
    starts, finishes = zip(*(_span(analysis, i) for i in range(len(plan.tasks))), strict=True)
    columns = {
        "id": [task.id for task in plan.tasks],
        "name": [task.name for task in plan.tasks],
        **estimates,
        "start": starts,
        "finish": finishes,
        "criticality": analysis.criticality.tolist(),
    }
    if analysis.shortening:
        cuts = {i: time for i, time, _ in analysis.shortening.cuts}
        columns["shorten_by"] = [cuts.get(i, 0.0) for i in range(len(plan.tasks))]
    columns |= {"probability": plan.probabilities.tolist(), "effect": analysis.effects.tolist()}
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]
