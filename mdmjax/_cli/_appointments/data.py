"""A clinic's figures for programs: the JSON object and the timetable."""

from .analysis import ROUNDED, Analysis, starts_of


def facts(analysis: Analysis) -> dict[str, object]:
    session, best = analysis.session, analysis.best
    found: dict[str, object] = {
        "horizon": session.horizon,
        "unit": session.unit,
        "starts": starts_of(best.slots).tolist(),
        "slots": best.slots.tolist(),
        "cost": best.cost,
        "lower": best.lower,
        "order": best.order,
        "robustness": analysis.robustness,
        "min_slot": session.min_slot,
        "no_show_rates": (1 - analysis.records.come).tolist(),
        "verdict": analysis.verdict,
    }
    if choice := analysis.choice:
        found["robustness_tried"] = {"settings": choice.settings.tolist(), "costs": choice.costs.tolist()}
    if trial := analysis.trial:
        found["held_out"] = {
            "days": len(trial.savings),
            "better_days": int((trial.savings > 0).sum()),
            "timetable": trial.ours._asdict(),
            "baseline": trial.theirs._asdict(),
            "standard_error": trial.standard_error,
        }
    if analysis.earlier_finish:
        found["earlier_finish"] = analysis.earlier_finish._asdict()
    starts = starts_of(analysis.slots(analysis.posted)).tolist()
    if session.grid:
        found[ROUNDED] = {
            "starts": starts,
            "slots": analysis.slots(ROUNDED).tolist(),
            "cost": analysis.cost(ROUNDED),
        }
    if session.start is not None:
        found["times"] = [session.clock(start) for start in starts]
    if better := analysis.better:
        found["better_order"] = {
            "order": better.order,
            "patients": [analysis.given_labels[i] for i in better.order],
            "cost": better.cost,
            "cost_as_given": analysis.as_given.cost,
        }
    return found | analysis.report.to_dict()


def table(analysis: Analysis) -> list[list[str | float]]:
    session, slots = analysis.session, analysis.slots(analysis.posted)
    independent, worst = analysis.outcomes(analysis.posted)
    columns = {
        "time": [
            start if session.start is None else session.clock(start) for start in starts_of(slots).tolist()
        ],
        "patient": analysis.labels,
        "slot": slots.tolist(),
        "mean_duration": (analysis.records.means / analysis.records.come).tolist(),
        "wait_if_independent": independent.waiting.tolist(),
        "wait_in_worst_case": worst.waiting.tolist(),
    }
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]
