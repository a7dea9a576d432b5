"""PSPLIB (.sm) and Patterson (.rcp) files, read by `psplib`.

That package trusts its input: it skips job numbers and counts, so a lost line or number would shift the
durations silently. Each reader here checks the result against the file's own redundancy.
"""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..._optional import require
from .model import Estimate, Link, Schedule, Task


def parse_sm(text: str) -> Schedule:
    """The schedule in a single-mode PSPLIB file's text."""
    precedences = _section(text, "PRECEDENCE RELATIONS", "REQUESTS/DURATIONS")
    requests = _section(text, "REQUESTS/DURATIONS", "AVAILABILITIES")
    for job, (line, values) in enumerate(precedences, start=1):
        if len(values) > 1 and values[1] > 1:
            raise ValueError(
                f"line {line}: job {job} has {values[1]} modes; only single-mode files are read."
            )
        if values[:3] != [job, 1, len(values) - 3] or 0 in values[3:]:
            raise ValueError(f"line {line}: expected job {job}, 1 mode, a count, and that many successors.")
    instance = _run(require("psplib", "projects").parse_psplib, text, "PSPLIB")
    for job, (line, values) in enumerate(requests, start=1):
        if values[:2] != [job, 1] or len(values) != 3 + instance.num_resources:
            raise ValueError(
                f"line {line}: expected job {job}, mode 1, a duration and {instance.num_resources} requests."
            )
    if not len(precedences) == len(requests) == instance.num_activities:
        raise ValueError(
            f"the file has precedences for {len(precedences)} jobs and durations for {len(requests)}, and "
            f"{instance.num_activities} could be read. Each section needs its headings, one line for each "
            "job, and a closing line of stars."
        )
    return _schedule(instance)


def parse_rcp(text: str) -> Schedule:
    """The schedule in a Patterson file's text."""
    count = sum(len(_integers(line, number)) for number, line in enumerate(text.split("\n"), start=1))
    instance = _run(require("psplib", "projects").parse_patterson, text, "Patterson")
    resources = instance.num_resources
    used = 2 + resources + sum(2 + resources + len(activity.successors) for activity in instance.activities)
    if used != count:
        raise ValueError(
            f"the file holds {count} numbers, but its {instance.num_activities} activities account for "
            f"{used}. Check the counts of activities, resources and successors."
        )
    return _schedule(instance)


def _integers(line: str, number: int) -> list[int]:
    for word in line.split():
        if not re.fullmatch("[0-9]{1,15}", word):
            raise ValueError(
                f"line {number}: expected whole numbers that are 0 or more, but found {word[:40]!r}."
            )
    return [int(word) for word in line.split()]


def _section(text: str, title: str, next_title: str) -> list[tuple[int, list[int]]]:
    """The rows of numbers between two titles, each with its line number."""
    for required in (title, next_title):
        if required not in text:
            raise ValueError(
                f"there is no {required} section; the file is cut short or is not a PSPLIB file."
            )
    start, end = text.index(title), text.index(next_title)
    lines = enumerate(text[start:end].split("\n"), start=text.count("\n", 0, start) + 1)
    return [(number, _integers(line, number)) for number, line in lines if line.strip()[:1].isdigit()]


def _run(parser: Callable[[Path], Any], text: str, format_name: str) -> Any:
    # psplib opens a path in the locale's encoding, so it gets a copy in plain ASCII.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "instance")
        copy.write_text(re.sub(r"[^\S\n]", " ", text), encoding="ascii", errors="replace")
        try:
            return parser(copy)
        except (StopIteration, IndexError):
            raise ValueError(
                f"this {format_name} file ends before all its activities and resources."
            ) from None
        except ValueError as error:
            raise ValueError(f"this is not laid out as a {format_name} file ({error}).") from None


def _schedule(instance: Any) -> Schedule:
    """Activities are named by their number in the file, which starts at 1."""
    count = instance.num_activities
    if count == 0:
        raise ValueError("the file has no activities.")
    links = [Link(i, j) for i, activity in enumerate(instance.activities) for j in activity.successors]
    for i, j, *_ in links:
        if not 0 <= j < count:
            raise ValueError(
                f"activity {i + 1} has the successor {j + 1}, but activities run from 1 to {count}."
            )
    durations = [Estimate.certain(float(activity.modes[0].duration)) for activity in instance.activities]
    tasks = [Task(str(number), "", duration) for number, duration in enumerate(durations, start=1)]
    return Schedule(tasks, links, notes=["Read as a benchmark instance, whose periods count as days."])
