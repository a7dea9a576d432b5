"""`python -m mdmjax project`: how late a project can run."""

import argparse
import json
from typing import Any

import equinox as eqx
import jax
import numpy as np

import mdmjax as mdm
from mdmjax import projects
from mdmjax.projects._plot import most_critical

from ._layout import bar, heading, table

_LEVEL = 0.8
_DRAWS, _DRAWS_AT_ONCE = 20_000, 1_000


def run(arguments: argparse.Namespace) -> None:
    project = projects.read(
        arguments.file, spread=arguments.spread, encoding=arguments.encoding, decimal=arguments.decimal
    )
    facts = _analyse(project, arguments.top)
    print(json.dumps(facts, indent=2, allow_nan=False) if arguments.json else _describe(facts, arguments))


@eqx.filter_jit
def _simulate(durations: mdm.Marginal, network: projects.Network) -> jax.Array:
    """Makespans under independence. The seed is fixed, so a file always gives the same report."""
    keys = jax.random.split(jax.random.key(0), _DRAWS // _DRAWS_AT_ONCE)
    return jax.lax.map(lambda key: network.makespan(durations.sample(key, (_DRAWS_AT_ONCE,))), keys).ravel()


def _analyse(project: projects.Project, top: int) -> dict[str, Any]:
    durations, network = project.durations, project.network
    solution = mdm.solve(durations, network)
    solution.check()
    nominal = float(network.makespan(project.nominal))
    if isinstance(durations, mdm.Marginal):
        uncertain = int((durations.quantile(0.0) < durations.quantile(1.0)).sum())
        draws = np.asarray(_simulate(durations, network))
        worst, safe = float(solution.value), float(projects.cvar(durations, network, _LEVEL))
    else:
        uncertain, draws, worst, safe = 0, np.array([nominal]), nominal, nominal
    if not np.isfinite(safe):
        raise RuntimeError("The solver did not converge on the safe P80.")
    activities = [
        {"name": name, "nominal": duration, "criticality": round(share, 6) + 0.0}
        for name, duration, share in zip(
            project.names, project.nominal.tolist(), solution.x.tolist(), strict=True
        )
    ]
    return {
        "uncertain_activities": uncertain,
        "nominal_makespan": nominal,
        "independent_makespan": float(draws.mean()),
        "independent_standard_error": float(draws.std() / np.sqrt(draws.size)),
        "independent_p80": float(np.quantile(draws, _LEVEL)),
        "worst_case_makespan": worst,
        "worst_case_lower": float(solution.lower),
        "worst_case_upper": float(solution.upper),
        "safe_p80": safe,
        "most_critical": [activities[i] for i in most_critical(durations, solution.x, top)],
        "activities": activities,
    }


def _describe(facts: dict[str, Any], arguments: argparse.Namespace) -> str:
    uncertain, critical = facts["uncertain_activities"], facts["most_critical"]
    parts = [f"{arguments.file.name}: {len(facts['activities'])} activities, {uncertain} of them uncertain"]
    if not uncertain:
        parts.append(
            "\nThis file has no uncertainty, so every figure below is the nominal makespan.\n"
            "Give it optimistic and pessimistic columns, or let each duration range from 80% to 150%\n"
            "of its value with: --spread 0.8 1.5"
        )
    simulated = f"simulated, standard error {facts['independent_standard_error']:.2g}" if uncertain else ""
    figures = [
        ("Nominal", "nominal_makespan", "every activity takes its most likely time"),
        ("Expected, if independent", "independent_makespan", simulated),
        ("Expected, in the worst case", "worst_case_makespan", "no dependence between activities gives more"),
        ("P80, if independent", "independent_p80", "simulated" if uncertain else ""),
        ("Safe P80", "safe_p80", "met at least 80% of the time under any dependence"),
    ]
    parts += [
        heading("Makespan"),
        table([(name, f"{facts[key]:.2f}", note) for name, key, note in figures], "<><"),
    ]
    rows = [
        (a["name"], f"{a['nominal']:g}", f"{a['criticality']:.1%}", bar(a["criticality"])) for a in critical
    ]
    parts += [
        heading("Most critical activities"),
        table([("Activity", "Nominal", "Criticality", ""), *rows], "<>><"),
    ]
    parts.append(
        "\nCriticality is what one more unit of an activity's time adds to the worst expected makespan."
    )
    if any(activity["criticality"] < 0 for activity in critical):
        parts.append(
            "It is negative where the links make a longer activity start, and so release others, sooner."
        )
    return "\n".join(parts)
