"""Formats that MPXJ converts for the other readers: Microsoft Project's .mpp and Primavera's XML."""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from xml.etree.ElementTree import Element

from ..sheets import OFFICE_SIGNATURE
from ..text import listed, plain
from .model import Schedule
from .xer import read_xer

_TARGETS = {".mpp": (".xml", "Microsoft Project XML"), ".pmxml": (".xer", "XER")}
_MOST_SECONDS = 120
# Java would reserve several gigabytes of addresses for itself.
_JAVA_FLAGS = ("-Xmx1g", "-XX:+UseSerialGC", "-XX:CompressedClassSpaceSize=64m", "-XX:TieredStopAtLevel=1")


def is_mpp(data: bytes) -> bool:
    """An Office file with the streams that only Microsoft Project writes."""
    return (
        data.startswith(OFFICE_SIGNATURE)
        and "Props".encode("utf-16-le") in data
        and "VarMeta".encode("utf-16-le") in data
    )


def convert(data: bytes, suffix: str) -> bytes:
    """The file in a format that its tool also exports. Java runs in a process of its own."""
    target, name = _TARGETS[suffix]
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java") or (home and shutil.which("java", path=Path(home, "bin")))
    package = importlib.util.find_spec("mpxj")
    if not (package and package.origin and java):
        needs = ['MPXJ (in a clone of mdmjax, run: pip install ".[mpxj]")'] * (package is None)
        needs += ["Java 8 or later, on the PATH"] * (not java)
        raise ImportError(f"Reading this file needs {' and '.join(needs)}. Or export the project as {name}.")
    jars = Path(package.origin).with_name("lib") / "*"
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, f"source{suffix}"), Path(folder, f"result{target}")
        source.write_bytes(data)
        command = [
            java,
            *_JAVA_FLAGS,
            "-cp",
            str(jars),
            "org.mpxj.sample.MpxjConvert",
            str(source),
            str(result),
        ]
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, errors="replace", timeout=_MOST_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise ValueError(f"MPXJ did not read it in {_MOST_SECONDS} s. Export it as {name}.") from None
        if done.returncode:
            cause = done.stdout.partition("Conversion Error: ")[2] or done.stderr or done.stdout
            cause = plain(cause.strip().partition("\n")[0])[:200]
            raise ValueError(f"MPXJ cannot read it ({cause}). Export it as {name}.")
        return result.read_bytes()


def read_primavera_xml(root: Element, text: str) -> Schedule:
    if not (projects := root.findall("{*}Project")):
        raise ValueError("this Primavera XML has no project.")
    source = re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()  # it may declare another encoding
    schedule = read_xer(convert(source, ".pmxml").decode("cp1252").replace("\r", ""))
    # The converter writes only Western letters.
    titles = {
        element.findtext("{*}Id"): element.findtext("{*}Name")
        for element in root.iterfind("{*}Project/{*}Activity")
    }
    for task in schedule.tasks:
        task.name = plain(titles.get(task.id) or "") if "?" in task.name else task.name
    names = [plain(project.findtext("{*}Id") or "") for project in projects]
    if others := [name for name in names if len(names) > 1 and name != schedule.projects[0].name]:
        warnings.warn(
            f"Only one project of Primavera's XML is read, and not {listed(others)}. Export them as XER to "
            "take them together.",
            stacklevel=2,
        )
    schedule.notes.insert(0, "Converted from Primavera's XML by MPXJ.")
    return schedule
