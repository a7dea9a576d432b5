import io

import numpy as np
import pandas as pd
import pytest

from mdmjax.choice import Data

LONG = pd.read_csv(
    io.StringIO("""trip,mode,took,time,income,open,person,weight
a,car,0,2,10,1,ann,1
b,car,1,4,20,1,ann,2
c,bus,1,7,30,1,bob,3
a,bus,1,1,10,1,ann,1
b,walk,0,,20,0,ann,2
a,walk,0,3,10,1,ann,1
b,bus,0,5,20,1,ann,2
c,walk,0,6,30,1,bob,3
""")
)
WIDE = pd.DataFrame(
    {
        "took": [1, 2, 1],
        "bus": [1, 5, 7],
        "car": [2, 4, None],
        "walk": [3, None, 6],
        "has_car": [True, True, False],
        "can_walk": [1, 0, 1],
        "income": [10, 20, 30],
    },
    index=["a", "b", "c"],
)
TIMES = np.array([[1, 2, 3], [5, 4, 0], [7, 0, 6]])
AVAILABLE = TIMES > 0


def long(frame=LONG, **options):
    defaults = {"case": "trip", "alternative": "mode", "choice": "took", "available": "open"}
    return Data.from_long(frame, **{**defaults, "features": ["time"], **options})


def wide(frame=WIDE, **options):
    defaults = {
        "alternatives": {1: "bus", 2: "car", 3: "walk"},
        "choice": "took",
        "features": {"time": {mode: mode for mode in ("bus", "car", "walk")}},
        "available": {"car": "has_car", "walk": "can_walk"},
    }
    return Data.from_wide(frame, **{**defaults, **options})


def edited(row, column, value, frame=LONG):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize("read", [long, wide])
def test_ragged_rows_in_any_order_become_tables(read):
    data = read(constants=True, specific=["time"], case_features=["income"], base="car")
    assert data.alternatives == ("bus", "car", "walk")
    assert list(data.cases) == ["a", "b", "c"]
    np.testing.assert_array_equal(data.chosen, [0, 1, 0])
    np.testing.assert_array_equal(data.available, AVAILABLE)
    bus, car, walk = np.eye(3)
    income = np.array([[10], [20], [30]])
    expected = {
        "constant[bus]": bus,
        "constant[walk]": walk,
        "time[bus]": TIMES * bus,
        "time[car]": TIMES * car,
        "time[walk]": TIMES * walk,
        "income[bus]": income * bus,
        "income[walk]": income * walk,
    }
    assert data.names == tuple(expected)
    for k, values in enumerate(expected.values()):
        np.testing.assert_array_equal(data.features[:, :, k] * AVAILABLE, values * AVAILABLE)


def test_weights_and_an_unbalanced_panel_are_read_once_a_case():
    data = long(weights="weight", panel="person")
    assert list(data.weights) == [1, 2, 3] and list(data.panel) == ["ann", "ann", "bob"]
    part = data[data.panel == "bob"]
    assert len(part) == 1 and list(part.cases) == ["c"] and list(part.weights) == [3]
    np.testing.assert_array_equal(part.features[0, :, 0], TIMES[2])
    assert repr(data) == "Data(3 cases, alternatives=('bus', 'car', 'walk'), names=('time',))"


@pytest.mark.parametrize(
    "frame",
    [
        LONG.convert_dtypes(),
        LONG.astype({"took": bool, "open": bool, "mode": "category", "trip": "category"}),
        LONG.assign(took=LONG.trip.map({"a": "bus", "b": "car", "c": "bus"})),
        LONG.assign(mode=LONG["mode"].map({"bus": 7, "car": 10, "walk": 100})),
        LONG.set_axis([0] * len(LONG)),
    ],
)
def test_other_column_types_give_the_same_data(frame):
    data = long(frame)
    np.testing.assert_array_equal(data.features[:, :, 0], TIMES)
    np.testing.assert_array_equal(data.chosen, [0, 1, 0])


@pytest.mark.parametrize(
    "read",
    [lambda **o: long(edited(1, "took", 0), **o), lambda **o: wide(edited("b", "took", None, WIDE), **o)],
)
def test_the_outside_option_has_no_features_and_takes_cases_with_no_choice(read):
    data = read(outside="stay", constants=True, case_features=["income"])
    assert data.alternatives[-1] == "stay" and data.names[:3] == tuple(
        f"constant[{mode}]" for mode in ("bus", "car", "walk")
    )
    np.testing.assert_array_equal(data.chosen, [0, 3, 0])
    assert data.available[:, 3].all() and not data.features[:, 3].any()


def test_shares_and_counts_leave_the_rest_to_the_outside_option():
    frame = LONG.assign(share=LONG.time / 20, sold=LONG.time * 5, people=100)
    expected = np.column_stack([TIMES * 5, 100 - TIMES.sum(axis=1) * 5])
    for outcome in ({"shares": "share"}, {"counts": "sold"}):
        data = long(frame, choice=None, outside="stay", size="people", **outcome)
        np.testing.assert_allclose(data.chosen, expected)
    columns = {mode: mode for mode in ("bus", "car", "walk")}
    np.testing.assert_array_equal(wide(choice=None, counts=columns).chosen, TIMES)
    np.testing.assert_allclose(
        wide(choice=None, counts=columns, outside="stay", size="income", frame=WIDE.assign(income=20)).chosen,
        np.column_stack([TIMES, 20 - TIMES.sum(axis=1)]),
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: long(edited(6, "time", None)), "Case 'b' has a missing or infinite 'time' for 'bus'"),
        (lambda: long(edited(6, "time", "slow")), "Case 'b' has 'slow' in column 'time'"),
        (lambda: long(edited(1, "open", 0)), "Case 'b' chose 'car', which is unavailable"),
        (lambda: long(edited(1, "open", None)), "Case 'b' has an availability of 'car' that is not 0 or 1"),
        (lambda: long(edited(2, "took", 0)), "Case 'c' has no choice"),
        (lambda: long(edited(0, "took", 1)), "Case 'a' has two or more choices"),
        (lambda: long(edited(0, "took", None)), "Case 'a' has a missing choice for 'car'"),
        (lambda: long(edited(0, "mode", "bus")), "Case 'a' has more than one row for 'bus'"),
        (lambda: long(edited(0, "trip", None)), "Row 0 has no label in column 'trip'"),
        (lambda: long(edited(0, "weight", 9), weights="weight"), "Case 'a' has different values of 'weight'"),
        (lambda: long(LONG.assign(weight=-1), weights="weight"), "Case 'a' has a .* negative weight.*: 2"),
        (lambda: long(LONG.assign(person=None), panel="person"), "Case 'a' has a missing panel label"),
        (lambda: long(LONG.assign(took="ok")), r"Column 'took' holds \['ok'\]; expected 0 and 1"),
        (lambda: long(LONG.assign(time=pd.Timedelta("1h"))), "Column 'time' holds dates or durations"),
        (lambda: long(features=["cost"]), "no column named 'cost'"),
        (lambda: long(base="ship"), "base is 'ship'"),
        (lambda: long(counts="time"), "Both choice and counts"),
        (lambda: long(choice=None, shares="time"), "Case 'a' has shares that sum to more than 1"),
        (lambda: long(choice=None, counts="time", outside=0), "Case 'a' has no count for the outside option"),
        (lambda: long(LONG.to_dict()), "expected a pandas DataFrame"),
        (lambda: wide(edited("c", "took", 2, WIDE)), "Case 'c' chose 'car', which is unavailable"),
        (lambda: wide(edited("c", "took", 0, WIDE)), "Case 'c' chose 0, which is not one of"),
        (lambda: wide(edited("c", "took", None, WIDE)), "Case 'c' has no choice"),
        (lambda: wide(available={"ship": "has_car"}), "available lists 'ship'"),
        (lambda: Data(np.zeros((2, 3))), "expected cases x alternatives x features"),
        (
            lambda: Data(np.zeros((2, 3, 1)), [0, 3]),
            "Case 1 has no choice: chosen must be an index from 0 to 2",
        ),
        (lambda: Data(np.zeros((2, 3, 1)), [0]), r"chosen has shape \(1,\)"),
        (
            lambda: Data(np.zeros((2, 3, 1)), None, [[1, 1, 1], [0, 0, 0]]),
            "Case 1 has no available alternative",
        ),
        (lambda: Data(np.zeros((2, 3, 2)), names=["a", "a"]), "names holds 'a' 2 times"),
    ],
)
def test_faults_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
