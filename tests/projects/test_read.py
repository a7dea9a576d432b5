"""`projects.read` on whole files."""

import json
import re

import jax
import numpy as np
import pytest

import mdmjax as mdm
from mdmjax import projects

from ..files.samples import CSV, NOMINAL, RCP, SM


@pytest.fixture
def read(tmp_path):
    def read(name, text, saved_as="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(saved_as))
        return projects.read(str(tmp_path / name), **options)

    return read


@pytest.mark.parametrize(("name", "text"), [("a.sm", SM), ("a.RCP", RCP), ("a.csv", CSV)])
@pytest.mark.parametrize("saved_as", ["utf-8", "utf-16"])
def test_every_format_gives_the_same_network(read, name, text, saved_as):
    project = read(name, text.replace("\n", "\r\n"), saved_as)
    np.testing.assert_array_equal(project.nominal, NOMINAL)
    d = np.random.default_rng(0).uniform(size=(20, 5))
    expected = d[:, 0] + np.maximum(d[:, 1] + d[:, 3], d[:, 2] - d[:, 0] * (text is CSV)) + d[:, 4]
    np.testing.assert_allclose(project.network.makespan(d), expected)


def test_three_points_give_triangular_durations_and_one_point_an_array(read):
    project = read("a.csv", CSV)
    assert isinstance(project.durations, mdm.Triangular)
    np.testing.assert_allclose(project.durations.mean(), [0, 9, 9, 20.5 / 3, 0])
    assert project.names == ("Start", "Dig", "Order", "Pour", "End")
    assert repr(project) == "Project(5 activities, triangular durations)"
    fixed = read("a.sm", SM)
    assert isinstance(fixed.durations, jax.Array)
    np.testing.assert_array_equal(fixed.durations, NOMINAL)


@pytest.mark.parametrize(
    ("heading", "cell"), [("Probability", "0.3"), ("probability", "30%"), ("Chance (%)", "30")]
)
def test_a_risk_takes_its_time_only_with_its_probability(read, heading, cell):
    project = read("a.csv", f"id,predecessors,min,likely,max,{heading}\n1,,4,4,4,\n2,1,5,10,15,{cell}\n")
    np.testing.assert_allclose(project.probabilities, [1, 0.3])
    np.testing.assert_allclose(project.durations.mean(), [4, 3])
    np.testing.assert_array_equal(project.nominal, [4, 0])


def test_a_spread_widens_only_the_activities_without_a_range(read):
    durations = read("a.csv", CSV, spread=(0.5, 2)).durations
    np.testing.assert_allclose(durations.quantile(0.0), [0, 6, 4.5, 5, 0])
    np.testing.assert_allclose(durations.quantile(1.0), [0, 13, 18, 9.5, 0])


@pytest.mark.parametrize("spread", [(1.5, 0.8), (-0.1, 2), (0.8, float("nan")), (0.8,), 0.2])
def test_a_spread_must_enclose_one(read, spread):
    with pytest.raises(ValueError, match="0 <= low <= 1 <= high"):
        read("a.csv", CSV, spread=spread)


def test_a_cycle_in_a_file_is_listed_by_name(read):
    with pytest.raises(ValueError, match=r"a\.csv: .*cycle") as error:
        read("a.csv", CSV.replace("2,Dig,1", "2,Dig,4"))
    assert {name for name in ("Dig", "Pour", "Order", "End") if name in str(error.value)} == {"Dig", "Pour"}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.sm", SM[:600], "no AVAILABILITIES section"),
        ("a.sm", SM.replace("   3        1          1           5\n", ""), "line 8: expected job 3"),
        ("a.sm", SM.replace("2           2   3", "2           2"), "line 6: expected job 1"),
        (
            "a.sm",
            SM.replace("8       4    0", "8       4"),
            "line 16: expected job 2, mode 1, a duration and 2",
        ),
        ("a.sm", SM.replace("   5        1          0\n", ""), "precedences for 4 jobs and durations for 5"),
        ("a.sm", SM.replace("   2        1  ", "   2        3  "), "job 2 has 3 modes"),
        ("a.sm", SM.replace("     8   ", "   8.5   "), "line 16: expected whole numbers"),
        ("a.rcp", RCP[:-8], "ends before all its activities"),
        ("a.rcp", RCP + "7 0 0 0\n", "account for"),
        ("a.rcp", RCP.replace("8 4 0 1 4", "8 4 0 1 9"), "activity 2 has the successor 9"),
        ("a.rcp", CSV, "line 1: expected whole numbers"),
    ],
    ids=lambda value: value if len(value) < 60 and "\n" not in value else "",
)
def test_a_damaged_benchmark_file_is_refused_rather_than_shifted(read, name, text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(name, text)


def test_the_public_files_have_their_recorded_sizes_and_makespans(public_data):
    for name, known in json.loads((public_data / "projects/reference.json").read_text())["instances"].items():
        project = projects.read(public_data / "projects" / name)
        assert len(project.names) == known["activities"]
        assert project.network.makespan(project.durations) == known["nominal_makespan"]


def test_the_network_agrees_with_the_plan_on_summaries_and_dates(read):
    text = (
        "ID,Duration,Predecessors,Outline Level,Not before\n"
        "1,2,,1,\n2,,1FS+1,1,\n3,4,,2,\n4,3,,2,2026-03-09\n5,1,2FF+2,1,\n"
    )
    project = read("a.csv", text, start="2026-03-02", holidays=["2026-03-13"])
    d = np.random.default_rng(0).uniform(0, 6, (20, 4))
    summary = np.maximum(d[:, 0] + 1 + d[:, 1], np.maximum(d[:, 0] + 1, 5) + d[:, 2])
    np.testing.assert_allclose(project.network.makespan(d), np.maximum(summary + 2, d[:, 3]))
    assert str(project.date(project.network.makespan(project.nominal))) == "2026-03-16 17:00:00"
    assert project.unit == "days" and any("1 summary" in note for note in project.notes)
    with pytest.raises(ValueError, match="no start date"):
        read("a.csv", CSV).date(3)
