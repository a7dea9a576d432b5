"""The clinic command's default timetable on fresh days, beside a sample average and slots at the type means.

    python -m benchmarks.appointments_logs [--logs 20]

Each timetable is what `mdmjax appointments` prints for a simulated log. The costs are seeded, and do not
depend on the hardware.
"""

import argparse
import contextlib
import datetime
import io
import json
import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.appointments_lp import scenario_costs, solve_scenarios
from benchmarks.harness import markdown
from mdmjax._cli import main as mdmjax

TYPES = {"New": (30.0, 0.35), "Review": (15.0, 0.45), "Procedure": (22.0, 0.4)}  # mean, and sigma of the log
DAY = np.array(list(TYPES))[[0, 1, 1, 2, 1, 0, 1, 1, 2, 1, 1, 1]]
HORIZON, NO_SHOWS, MIN_SLOT = 225, 0.15, 5
FRESH_DAYS = 20_000


def draw_days(rng, count, correlation):
    """Log-normal lengths with a common factor, and 0 for a no-show."""
    means, sigmas = np.array([TYPES[name] for name in DAY]).T
    own = rng.normal(size=(count, len(DAY)))
    scores = np.sqrt(correlation) * rng.normal(size=(count, 1)) + np.sqrt(1 - correlation) * own
    lengths = np.maximum(means * np.exp(sigmas * scores - sigmas**2 / 2), 1).round(1)
    return lengths * (rng.random(own.shape) > NO_SHOWS)


def log_of(days):
    first = datetime.date(2026, 1, 5)
    rows = [
        f"{first + datetime.timedelta(k)},{name},{length or ''},{'Completed' if length else 'No show'}"
        for k, lengths in enumerate(days.tolist())
        for name, length in zip(DAY, lengths, strict=True)
    ]
    return "\n".join(["Date,Visit type,Minutes,Status", *rows, ""])


def weights_of(days):
    """Only those who come wait."""
    return np.column_stack([days[:, 1:] > 0, np.ones(len(days))])


def mean_cost(slots, days):
    return scenario_costs(np.asarray(slots), days, weights_of(days)).mean()


def recommended(days):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        (path := Path(folder, "log.csv")).write_text(log_of(days))
        flags = ["--day", ",".join(DAY), "--horizon", str(HORIZON), "--json"]
        if mdmjax(["appointments", str(path), *flags]):
            raise RuntimeError("The command failed.")
    return json.loads(printed.getvalue())


def rivals(days):
    same = DAY[:, None] == DAY
    totals = same @ days.sum(axis=0)
    means = totals / (same @ (days > 0).sum(axis=0))
    starts = np.minimum(np.r_[0, np.cumsum(means[:-1])], HORIZON)
    return {
        "Sample average": solve_scenarios(days, HORIZON, weights=weights_of(days), min_slot=MIN_SLOT).slots,
        "The same, with empty slots allowed": solve_scenarios(days, HORIZON, weights=weights_of(days)).slots,
        "Slots at the type means": np.diff(starts, append=HORIZON),
    }


def row(count, correlation, logs):
    rng = np.random.default_rng([count, round(100 * correlation)])
    fresh, costs, chosen = draw_days(rng, FRESH_DAYS, correlation), [], []
    for _ in range(logs):
        days = draw_days(rng, count, correlation)
        ours, others = recommended(days), rivals(days)
        costs.append([mean_cost(slots, fresh) for slots in (ours["slots"], *others.values())])
        chosen.append(ours["robustness"])
    ours, *theirs = np.transpose(costs)
    cells = {
        "Days": str(count),
        "Correlation": f"{correlation:g}",
        "Mean robustness": f"{np.mean(chosen):.2f}",
    }
    for name, cost in zip(others, theirs, strict=True):
        change = 100 * (ours - cost) / cost.mean()
        cells[name] = f"{change.mean():+.1f}% ({change.std(ddof=1) / np.sqrt(logs):.1f})"
    return cells


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.appointments_logs", description=__doc__)
    parser.add_argument("--logs", type=int, default=20, help="for each row")
    os.environ.setdefault("XLA_FLAGS", "")  # one program serves every log, so it pays to optimize it
    logs = parser.parse_args().logs
    print(markdown([row(count, correlation, logs) for correlation in (0, 0.5) for count in (5, 20, 60)]))


if __name__ == "__main__":
    main()
