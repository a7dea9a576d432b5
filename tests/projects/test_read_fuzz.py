"""Whatever a file holds, a reader gives a sound result or a `ValueError` of its own."""

import math
import traceback
import warnings
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdmjax._tables import read_observations, read_text
from mdmjax.projects._csv import parse_csv
from mdmjax.projects._psplib import parse_rcp, parse_sm

from .samples import CSV, RCP, SM

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
TOKENS = [
    *',;\t|"\n\r -+.0123459%?#²٣é\x00\ufeff\u017f',
    "FS",
    "ss",
    "SF",
    " days",
    "wk",
    "e9",
    "e999",
    "NA",
    "Total",
]
noise = st.lists(st.sampled_from(TOKENS), max_size=6).map("".join) | st.text(max_size=3)


@st.composite
def damaged(draw, text):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(noise) + text[start + draw(st.sampled_from([0, 0, 1, 2, 30, 1000])) :]
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), errors="replace")


@contextmanager
def only_deliberate_errors():
    """A `ValueError` that `float` or an unpacking lets slip explains nothing, so it counts as a crash."""
    try:
        yield
    except ValueError as error:
        if (
            isinstance(error.__context__, ValueError)
            and str(error.__context__) == str(error).partition(": ")[2]
        ):
            error = error.__context__  # look beneath the error that only adds the file's name
        frame = traceback.extract_tb(error.__traceback__)[-1]
        if "mdmjax" not in frame.filename or not frame.line.startswith("raise "):
            raise


def assert_sound(plan):
    n = len(plan.names)
    assert n == len(plan.estimates) > 0
    assert all(0 <= low <= mode <= high < math.inf for low, mode, high in plan.estimates)
    for i, j, kind, lag in plan.links:
        assert 0 <= i < n and 0 <= j < n and kind in ("FS", "SS", "FF", "SF") and math.isfinite(lag)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


@pytest.mark.parametrize(
    ("parse", "text"), [(parse_csv, CSV), (parse_sm, SM), (parse_rcp, RCP)], ids=["csv", "sm", "rcp"]
)
@seeded
@given(data=st.data())
def test_a_damaged_project_file_gives_a_plan_or_a_clear_error(path, parse, text, data):
    path.write_bytes(data.draw(damaged(text) | st.binary(max_size=30)))
    with only_deliberate_errors():
        assert_sound(parse(read_text(path)))


@seeded
@given(st.lists(noise, max_size=3).map("".join), st.sampled_from(",;"))
def test_any_predecessors_give_links_or_a_clear_error(predecessors, separator):
    quoted = '"' + predecessors.replace('"', '""').replace("\x00", "") + '"'
    rows = [["id", "predecessors", "duration"], ["1", "", "2"], ["2", "", "2"], ["3", quoted, "1"]]
    with only_deliberate_errors():
        assert_sound(parse_csv("\n".join(map(separator.join, rows))))


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 11), st.sampled_from(["FS", "SS", "FF", "SF"]), st.integers(-80, 80))),
    st.sampled_from([",", ";", ", ", "; ", " "]),
    st.sampled_from(["", "d"]),
)
def test_written_links_are_read_back(links, joiner, unit):
    cell = joiner.join(
        f"{i + 1}{kind}{lag / 4:+g}{unit}" if lag else f"{i + 1}{kind}" for i, kind, lag in links
    )
    text = "id,predecessors,duration\n" + "".join(f"{i + 1},,1\n" for i in range(12)) + f'13,"{cell}",1'
    assert parse_csv(text).links == [(i, 12, kind, lag / 4) for i, kind, lag in links]


@seeded
@given(damaged("day,Ana,Ben\n1,12.5,20\n2,14,22.5\n3,11,\n") | st.binary(max_size=30))
def test_damaged_observations_give_durations_or_a_clear_error(path, content):
    path.write_bytes(content)
    with only_deliberate_errors(), warnings.catch_warnings(action="ignore"):
        names, observations = read_observations(path)
        assert len(names) == len(observations) > 0
        assert all(column and all(0 <= value < math.inf for value in column) for column in observations)
