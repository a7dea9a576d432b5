"""What every project file comes to: activities and links, in working time on one calendar."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._files.schedules.model import Part, Task
from ._dates import Clock

Link = tuple[int, int, str, float]
"""Predecessor, successor, kind and lag."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The nodes are the activities, in the file's order, and then events, as in a `Network`."""

    tasks: list[Task]
    names: list[str]
    estimates: np.ndarray  # the low, most likely and high remaining duration of each activity
    events: int
    links: list[Link]
    order: list[int]  # of the nodes, each after its predecessors
    unit: str
    clock: Clock | None  # None if nothing says when the project starts
    projects: dict[int, Part]
    notes: list[str]

    @cached_property
    def nominal(self) -> np.ndarray:
        """The most likely durations, in a project in which no risk happens."""
        return np.where(self.probabilities < 1, 0, self.estimates[:, 1])

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The chance that each activity happens. Its estimates are for the case that it does."""
        return np.array([task.chance for task in self.tasks])

    def length(self, time: float) -> str:
        """A length of time in words: `1 day`, `2.5 weeks`."""
        digits = f"{round(time, 1 if abs(time) >= 1 else 2) + 0.0:,.10g}"
        return f"{digits} {self.unit.removesuffix('s') if digits == '1' else self.unit}"

    def links_into(self) -> list[list[Link]]:
        into: list[list[Link]] = [[] for _ in self.order]
        for link in self.links:
            into[link[1]].append(link)
        return into

    def times(self, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The earliest start and finish of each node, for durations with the activities on the first axis."""
        starts, finishes = np.zeros((2, len(self.order), *durations.shape[1:]))
        into = self.links_into()
        for node in self.order:
            duration = durations[node] if node < len(durations) else 0.0
            for tail, _, kind, lag in into[node]:
                demand = (finishes if kind[0] == "F" else starts)[tail] + lag
                starts[node] = np.maximum(starts[node], demand - duration if kind[1] == "F" else demand)
            finishes[node] = starts[node] + duration
        return starts, finishes
