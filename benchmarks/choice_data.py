"""The Swissmetro survey of Bierlaire, Axhausen and Abay, in its standard specification."""

from pathlib import Path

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
