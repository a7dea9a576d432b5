"""`python -m mdmjax appointments`: a schedule from observed durations."""

import argparse
import json

import numpy as np

import mdmjax as mdm
from mdmjax import appointments
from mdmjax._tables import read_observations

from ._layout import heading, table


def run(arguments: argparse.Namespace) -> None:
    names, observed = read_observations(
        arguments.file, encoding=arguments.encoding, decimal=arguments.decimal
    )
    horizon, weights = arguments.horizon, {"wait": arguments.wait, "overtime": arguments.overtime}
    durations = _empirical_laws(observed)
    best = appointments.schedule(
        durations, horizon, min_slot=arguments.min_slot, robustness=arguments.robustness, **weights
    )
    if not best.converged:
        raise RuntimeError(
            f"No schedule was found: the solver's status is {mdm.Status(int(best.status)).name}."
        )
    means = np.array([np.mean(column) for column in observed])
    shares = means / means.sum() if means.any() else np.full(len(means), 1 / len(means))
    report = appointments.report(
        {"recommended": best, "in proportion to the means": horizon * shares},
        durations,
        patients=names,
        **weights,
    )
    if arguments.json:
        plan = {field: getattr(best, field).tolist() for field in ("starts", "slots", "cost", "lower")}
        print(json.dumps({"horizon": horizon, **plan, **report.to_dict()}, indent=2, allow_nan=False))
        return

    rows = [
        (name, str(len(column)), f"{mean:.2f}", f"{start:.2f}", f"{slot:.2f}")
        for name, column, mean, start, slot in zip(
            names, observed, means, best.starts.tolist(), best.slots.tolist(), strict=True
        )
    ]
    print(f"{arguments.file.name}: {len(names)} patients, mean total {means.sum():.2f}, horizon {horizon:g}")
    if all(min(column) == max(column) for column in observed):
        print(
            "\nThis file has no uncertainty: each patient always takes the same time. Add more observations."
        )
    print(heading("Schedule"))
    print(table([("Patient", "Observations", "Mean", "Start", "Slot"), *rows], "<>>>>"))
    kind = "Worst expected" if arguments.robustness == 1 else "Blended"
    print(f"\n  {kind} cost: {best.cost:.4f}. No schedule does better than {best.lower:.4f}.")
    print(heading("Report"), report, sep="\n")
    if arguments.robustness == 1:
        print(
            "\nThis schedule is planned for days on which long visits come together. If yours are close to\n"
            "independent, try --robustness 0.5 or less; --min-slot keeps every slot usable."
        )


def _empirical_laws(observed: list[list[float]]) -> mdm.Marginal:
    """Repeats are merged, since records in whole minutes hold far fewer values than visits."""
    tallies = (np.unique(column, return_counts=True) for column in observed)
    return mdm.concat([mdm.Discrete(values, counts / counts.sum()) for values, counts in tallies])
