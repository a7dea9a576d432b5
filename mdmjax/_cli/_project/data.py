"""A project's figures for programs: the JSON object and the table of activities."""

import numpy as np

from ...projects._plan import Plan
from .analysis import Analysis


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


def facts(analysis: Analysis) -> dict[str, object]:
    plan, draws = analysis.plan, analysis.draws
    activities = [
        {"name": name, "nominal": duration, "criticality": share, "id": task.id}
        for name, duration, share, task in zip(
            plan.names, plan.nominal.tolist(), analysis.criticality.tolist(), plan.tasks, strict=True
        )
    ]
    times = {
        "nominal_makespan": analysis.nominal,
        "independent_makespan": float(draws.mean()),
        "independent_p80": analysis.independent_p80,
        "worst_case_makespan": analysis.worst,
        "safe_p80": analysis.safe,
    }
    found: dict[str, object] = {
        "uncertain_activities": analysis.uncertain,
        "unit": plan.unit,
        **times,
        "independent_standard_error": float(draws.std() / np.sqrt(draws.size)),
        "worst_case_lower": analysis.lower,
        "worst_case_upper": analysis.upper,
    }
    if plan.clock:
        found["dates"] = {key: _date(plan, time) for key, time in {"start": 0.0, **times}.items()}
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
            "safe_p80": plan_after.safe,
        }
    return found | {"most_critical": [activities[i] for i in analysis.critical], "activities": activities}


def table(analysis: Analysis) -> list[list[str | float]]:
    plan = analysis.plan
    header: list[str | float] = [
        "id",
        "name",
        "optimistic",
        "most_likely",
        "pessimistic",
        "start",
        "finish",
        "criticality",
    ]
    rows: list[list[str | float]] = [
        [task.id, task.name, *plan.estimates[i].tolist(), *_span(analysis, i), float(analysis.criticality[i])]
        for i, task in enumerate(plan.tasks)
    ]
    if analysis.shortening:
        cuts = {i: time for i, time, _ in analysis.shortening.cuts}
        return [[*header, "shorten_by"], *([*row, cuts.get(i, 0.0)] for i, row in enumerate(rows))]
    return [header, *rows]
