"""How soon a file past each limit is refused, and how reading grows up to the limits.

    python -m benchmarks.file_limits [refusals | growth]

Each file is read in a process of its own, capped at 4 GB. Times are CPU seconds after the imports.
"""

import io
import resource
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

from tests.files import writers

CAP_BYTES = 4 * 2**30
HEADER = ["id", "name", "predecessors", "duration"]


def task_rows(count):
    return [HEADER, *([k, f"Task {k}", f"{k - 1}SS+1" if k > 1 else "", 1] for k in range(1, count + 1))]


def log_rows(count, form="%Y-%m-%dT%H:%M:%SZ"):
    starts = (datetime(2020, 1, 13) + timedelta(minutes=17 * k) for k in range(count))
    visits = (["New", f"{start:{form}}", f"{start + timedelta(minutes=12):{form}}"] for start in starts)
    return [["Type", "Start", "End"], *visits]


def csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def xlsx(rows):
    """Written as text, since openpyxl would take minutes."""

    def cell(value):
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{value}</t></is></c>'
        return f"<c><v>{value}</v></c>"

    body = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows).encode()
    source, target = zipfile.ZipFile(io.BytesIO(writers.workbook(A=[[]]))), io.BytesIO()
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            start, found, rest = source.read(name).partition(b"<sheetData>")
            end = rest[rest.find(b"</sheetData>") :]
            archive.writestr(name, start + found + body + end if found else start)
    return target.getvalue()


def xml(count, levels=False):
    return writers.project_xml(
        [
            writers.xml_task(k, 1, [k - 1] * (k % 50 > 1 and not levels), OutlineLevel=k if levels else 1)
            for k in range(1, count + 1)
        ]
    )


def xer(count):
    links = [writers.xer_link(k - 1, k) for k in range(2, count + 1) if k % 50]
    return writers.xer([writers.xer_task(k, 1) for k in range(1, count + 1)], links)


REFUSALS = {
    "a file of 101 MB": ("plan", lambda: "a" * 101_000_000),
    "a table of 31 MB": ("plan", lambda: "a,b\n" * 7_750_000),
    "200,001 rows of a log": ("log", lambda: csv(log_rows(200_001))),
    "200,001 rows of a workbook": ("log", lambda: xlsx([[1]] * 200_001)),
    "16,385 columns": ("plan", lambda: "a," * 16_385),
    "16,000,000 cells in CSV": ("log", lambda: "a," * 16_000 + "\n1" * 1000),
    "5,000,100 cells": ("plan", lambda: xlsx([[1] * 100] * 50_001)),
    "101 MB in a workbook": ("plan", lambda: xlsx([["a" * 101_000_000]])),
    "100,001 tasks in CSV": ("plan", lambda: csv(task_rows(100_001))),
    "100,001 tasks in a workbook": ("plan", lambda: xlsx(task_rows(100_001))),
    "100,001 tasks in XML": ("plan", lambda: xml(100_001)),
    "100,001 tasks in XER": ("plan", lambda: xer(100_001)),
    "10,000,001 tags": ("plan", lambda: "<Project>" + "<a/>" * 10_000_001),
    "101 outline levels": ("plan", lambda: xml(101, levels=True)),
}
GROWTH = {
    "tasks in CSV": ("plan", lambda n: csv(task_rows(n)), 100_000),
    "tasks in a workbook": ("plan", lambda n: xlsx(task_rows(n)), 100_000),
    "tasks in XML": ("plan", xml, 100_000),
    "tasks in XER": ("plan", xer, 100_000),
    "visits with ISO timestamps": ("log", lambda n: csv(log_rows(n)), 199_999),
    "visits with US timestamps": ("log", lambda n: csv(log_rows(n, "%m/%d/%Y %I:%M %p")), 199_999),
}


def read(kind, path):
    """Print the seconds, the peak memory and any error."""
    from mdmjax import appointments
    from mdmjax._files.table import Options
    from mdmjax.projects._read import read_plan

    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
    warnings.simplefilter("ignore")
    start, outcome = time.process_time(), "read"
    try:
        read_plan(path, Options()) if kind == "plan" else appointments.read(path)
    except ValueError as error:
        outcome = str(error).partition(": ")[2][:70]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.process_time() - start:.1f} s | {peak:.1f} GB | {outcome}")


def measure(kind, content):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file")).write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        command = [sys.executable, "-m", "benchmarks.file_limits", "read", kind, path]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def main(part="refusals", *rest):
    if part == "read":
        return read(*rest)
    print("| File | CPU | Peak | Outcome |\n|---|---|---|---|")
    for name, (kind, make) in REFUSALS.items() if part == "refusals" else ():
        print(f"| {name} | {measure(kind, make())} |", flush=True)
    for name, (kind, make, most) in GROWTH.items() if part == "growth" else ():
        for count in (most // 10, most):
            print(f"| {count:,} {name} | {measure(kind, make(count))} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
