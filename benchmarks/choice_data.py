"""The Swissmetro survey of Bierlaire, Axhausen and Abay, in its standard specification."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from mdmjax import choice

MODES = {1: "TRAIN", 2: "SM", 3: "CAR"}


def swissmetro(public_data: Path) -> choice.Data:
    frame = pd.read_csv(public_data / "choice" / "swissmetro.dat", sep="\t")
    frame = frame.query("PURPOSE in (1, 3) and CHOICE != 0").astype(float)
    frame.loc[frame.GA == 1, ["TRAIN_CO", "SM_CO"]] = 0  # a season ticket covers the fare
    frame.loc[frame.SP == 0, ["TRAIN_AV", "CAR_AV"]] = 0
    time, cost, offered = ({mode: f"{mode}_{end}" for mode in MODES.values()} for end in ("TT", "CO", "AV"))
    frame[[*time.values(), *cost.values()]] /= 100
    return choice.Data.from_wide(
        frame,
        alternatives=MODES,
        choice="CHOICE",
        features={"time": time, "cost": cost},
        constants=True,
        base="SM",
        available=offered,
        panel="ID",
    )


def for_xlogit(data: choice.Data) -> dict:
    """The arguments of xlogit's `fit`, in its own long layout."""
    n, j, k = data.features.shape
    return {
        "X": data.features.reshape(n * j, k),
        "y": np.eye(j, dtype=int)[data.chosen].ravel(),
        "varnames": list(data.names),
        "alts": np.tile(np.arange(j), n),
        "ids": np.repeat(np.arange(n), j),
        "avail": data.available.ravel().astype(int),
        "verbose": 0,
    }


def xlogit_mixed(
    data: choice.Data, draws: int, varied: tuple[str, ...] = ("time",), *, by_panel: bool = True
) -> tuple[float, float]:
    """The seconds and log-likelihood of xlogit's faster optimizer, of those that get within 1 of the best."""
    from xlogit import MixedLogit

    arguments = for_xlogit(data) | {"randvars": dict.fromkeys(varied, "n"), "n_draws": draws}
    panels, runs = np.repeat(data.panel, len(data.alternatives)) if by_panel else None, []
    for method in ("BFGS", "L-BFGS-B"):
        model, start = MixedLogit(), time.perf_counter()
        model.fit(**arguments, panels=panels, optim_method=method)
        runs.append((time.perf_counter() - start, float(model.loglikelihood)))
    best = np.nanmax([value for _, value in runs])
    return min(run for run in runs if run[1] > best - 1)
