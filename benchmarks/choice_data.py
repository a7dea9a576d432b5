"""Two public panels of choices, simulated ones, and the same data as xlogit takes them."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

from mdmjax import choice

MODES = {1: "TRAIN", 2: "SM", 3: "CAR"}


def swissmetro(public_data: Path) -> choice.Data:
    """The survey of Bierlaire, Axhausen and Abay, in its standard specification."""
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


def yogurt(public_data: Path) -> choice.Data:
    """The purchases of Jain, Vilcassim and Chintagunta, as xlogit distributes them."""
    return choice.Data.from_long(
        pd.read_csv(public_data / "choice" / "yogurt_long.csv"),
        case="chid",
        alternative="alt",
        choice="choice",
        features=["price", "feat"],
        constants=True,
        panel="id",
    )


def simulated_panel(coefficients: int, people: int = 360, seed: int = 0) -> choice.Data:
    """Twelve choices each among four alternatives. Every coefficient is normal."""
    rng = np.random.default_rng(seed)
    means, deviations = np.resize([1.0, -1.0, 0.5], coefficients), np.resize([1.0, 0.7], coefficients)
    panel = np.repeat(np.arange(people), 12)
    own = rng.normal(means, deviations, (people, coefficients))[panel]
    features = rng.normal(size=(len(panel), 4, coefficients))
    utilities = np.einsum("njk,nk->nj", features, own) + rng.gumbel(size=(len(panel), 4))
    return choice.Data(features, utilities.argmax(axis=1), panel=panel)


def reference_log_likelihood(
    data: choice.Data, means: np.ndarray, deviations: np.ndarray, draws: int
) -> float:
    """That of a panel logit with independent normal coefficients, by a method that shares no code with ours.

    Each person's scrambled Sobol points follow Student's t around their posterior mode.
    """
    varied, total, rng = np.flatnonzero(deviations), 0.0, np.random.default_rng(0)
    everything, cube = data.features, stats.qmc.Sobol(len(varied), seed=0).random(draws)
    for person in np.unique(data.panel):
        own = data.panel == person
        features, picked = everything[own], np.eye(len(data.alternatives))[data.chosen[own]]
        base, slopes = (
            np.where(data.available[own], features @ means, -1e30),
            (features * deviations)[..., varied],
        )
        mode = np.zeros(len(varied))
        for _ in range(20):
            chances = special.softmax(base + slopes @ mode, axis=1)
            centred = slopes - np.einsum("tj,tjd->td", chances, slopes)[:, None]
            covariance = np.linalg.inv(
                np.eye(len(mode)) + np.einsum("tj,tjd,tje->de", chances, centred, centred)
            )
            step = covariance @ (np.einsum("tj,tjd->d", picked, centred) - mode)
            mode += 0.5 * step / max(np.linalg.norm(step), 1)
        # A shift of one's own makes the people's errors independent. With 4 degrees, t has a plain quantile.
        levels, root = (cube + rng.random(len(varied))) % 1, np.linalg.cholesky(covariance)
        inner = 2 * np.sqrt(levels * (1 - levels))
        points = 2 * np.sign(levels - 0.5) * np.sqrt(np.abs(np.cos(np.arccos(inner) / 3) / inner - 1))
        log_densities = np.sum(np.log(3 / 8) - 2.5 * np.log1p(points**2 / 4), axis=1)
        normals = mode + points @ root.T
        utilities = base[..., None] + slopes @ normals.T
        utilities -= utilities.max(axis=1, keepdims=True)
        logs = np.tensordot(picked, utilities) - np.log(np.exp(utilities).sum(axis=1)).sum(axis=0)
        logs -= (normals**2 + np.log(2 * np.pi)).sum(axis=1) / 2 + log_densities
        total += special.logsumexp(logs) - np.log(draws) + np.linalg.slogdet(root)[1]
    return float(total)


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


def xlogit_mixed(data: choice.Data, draws: int, laws: dict[str, str], *, price: str | None = None) -> tuple:
    """The seconds, the processor seconds and the model of xlogit's fit.

    L-BFGS-B also has to difference the Hessian, so it is timed only where BFGS fails.
    """
    from xlogit import MixedLogit

    arguments = for_xlogit(data) | {
        "randvars": laws,
        "n_draws": draws,
        "panels": np.repeat(data.panel, len(data.alternatives)),
    }
    if price is not None:
        k = arguments["varnames"].index(price)
        arguments |= {"scale_factor": arguments["X"][:, k], "X": np.delete(arguments["X"], k, axis=1)}
        arguments["varnames"].remove(price)
    for method in ("BFGS", "L-BFGS-B"):
        model, start, busy = MixedLogit(), time.perf_counter(), time.process_time()
        model.fit(**arguments, optim_method=method)
        if model.convergence:
            break
    return time.perf_counter() - start, time.process_time() - busy, model
