"""Draw the README's picture: three joint laws with the same marginals."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import mdmjax as mdm

DRAWS, SHOWN, LIMITS = 1_000_000, 2500, (2, 20)
COLOURS = np.array(["#1f77b4", "#e6801a"])


def draw(path: Path) -> None:
    durations, either = (
        mdm.LogNormal.from_moments(np.array([10.0, 9.0]), np.array([2.5, 3.0])),
        mdm.Simplex(2),
    )
    uniforms = np.random.default_rng(0).random((DRAWS, 2))
    together, independent = (np.asarray(durations.quantile(u)) for u in (uniforms[:, :1], uniforms))
    worst = np.asarray(mdm.sample_worst_case(jax.random.key(0), durations, either, SHOWN)[0])
    laws = [
        ("Comonotone", together, together.max(axis=1).mean()),
        ("Independent", independent, independent.max(axis=1).mean()),
        ("Worst case, from mdmjax", worst, mdm.bound(durations, either)),
    ]

    figure = Figure(figsize=(9.6, 3.9), layout="constrained")
    figure.suptitle("Two tasks run side by side. The marginals (grey) are the same in each panel.")
    grid = np.linspace(*LIMITS, 200)
    density = LIMITS[0] + 14 * np.asarray(durations.pdf(grid[:, None]))
    for axes, (name, draws, mean) in zip(figure.subplots(1, 3, sharey=True), laws, strict=True):
        axes.fill_between(grid, LIMITS[0], density[:, 0], color="0.5", alpha=0.3, linewidth=0)
        axes.fill_betweenx(grid, LIMITS[0], density[:, 1], color="0.5", alpha=0.3, linewidth=0)
        axes.scatter(*draws[:SHOWN].T, s=5, c=COLOURS[draws[:SHOWN].argmax(axis=1)], alpha=0.5, linewidths=0)
        axes.set_title(f"{name}\nboth done after {mean:.2f} days on average", fontsize=10)
        axes.set(
            xlim=LIMITS, ylim=LIMITS, xticks=[5, 10, 15, 20], yticks=[5, 10, 15, 20], xlabel="task A, days"
        )
        axes.spines[["top", "right"]].set_visible(False)
    first = figure.axes[0]
    first.set_ylabel("task B, days")
    first.text(13, 7, "A ends last", color=COLOURS[0])
    first.text(9, 17, "B ends last", color=COLOURS[1])
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(Path(__file__).with_suffix(".png"))
