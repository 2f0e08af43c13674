import datetime as dt
import decimal
import io
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from llfjax import Data

PARIS = ZoneInfo("Europe/Paris")
TS, YS, US = [1, 2, 5, 9], [0.5, np.nan, -1.5, 2.0], [3, 0, 4, 7]
NAMES = {"time": "t", "observed": "y", "inputs": "u"}


@pytest.fixture(params=[pd, pl], ids=["pandas", "polars"])
def library(request):
    return request.param


def assert_same(data, expected):
    for name in ("ts", "ys", "inputs", "t0", "lengths"):
        assert_array_equal(getattr(data, name), getattr(expected, name), strict=True)


def times_of(frame, **options):
    return Data.from_frame(frame, time="t", observed="y", **options).ts


@pytest.mark.parametrize(
    "text",
    [
        "t,y,u\n1,0.5,3\n2,,0\n5,-1.5,4\n9,2,7\n",
        "u,note,y,t\n7,late,2,9\n3,,0.5,1\n4,n/a,-1.5,5\n0,,,2\n",
        "t,y,u\n,,\n1,0.5,3\n2,,0\n,,\n5,-1.5,4\n9,2,7\n,,\n",
        "t,y,u\n 1 , .5 ,+3\n2, ,0\n , , \n5.0,−1.5,4e0\n9,2.\u00a0,7\n",
        "t,y,u\n1,0.5,3\n2,NaN,0\n5,-1.5,4\n9,2,7\n",
    ],
    ids=["clean", "unsorted", "blank rows", "spaces and signs", "NaN"],
)
def test_an_untidy_file_gives_the_clean_result_as_numbers_and_as_text(library, text):
    as_text = {"dtype": str} if library is pd else {"infer_schema": False}
    for options in ({}, as_text):
        frame = library.read_csv(io.StringIO(text), **options)
        assert_same(Data.from_frame(frame, **NAMES), Data(TS, YS, US))


def test_nullable_categorical_and_decimal_columns_are_read():
    ys = [decimal.Decimal("0.5"), None, decimal.Decimal("-1.5"), decimal.Decimal("2.0")]
    clean = pd.DataFrame({"t": TS, "y": YS, "u": US})
    for frame in (
        clean.convert_dtypes(),
        clean.astype("category"),
        clean.astype(object).assign(y=[0.5, pd.NA, "-1.5", 2]),
        clean.assign(y=ys),
        pl.DataFrame({"t": TS, "y": ys, "u": US}).cast({"t": pl.UInt8}),
        pl.LazyFrame({"t": TS, "y": YS, "u": US}),
    ):
        assert_same(Data.from_frame(frame, **NAMES), Data(TS, YS, US))


def test_booleans_are_inputs_and_a_null_column_is_missing(library):
    frame = library.DataFrame({"t": [0, 2], "y": [None, None], "u": [True, False]})
    assert_same(Data.from_frame(frame, **NAMES), Data([0, 2], [np.nan] * 2, [1, 0]))


def test_the_time_may_be_in_the_index():
    frame = pd.DataFrame({"t": TS, "y": YS, "u": US})
    for indexed, time in [
        (frame.set_index("t"), "t"),
        (frame.set_index("t"), None),
        (frame.set_index("t", drop=False), "t"),
        (frame.set_index(["u", "t"]), "t"),
        (frame.set_index("t").rename_axis(None), None),
        (frame.set_index("t").rename_axis(None), "index"),
    ]:
        assert_same(Data.from_frame(indexed, **NAMES | {"time": time}), Data(TS, YS, US))


def test_columns_come_in_the_order_asked_for_whatever_else_the_frame_holds():
    frame = pd.DataFrame([[0, 1, 2, 8, 9], [4, 3, 5, 8, 9]], columns=[0, 1, 2, "x", "x"])
    assert_array_equal(Data.from_frame(frame, time=0, observed=[2, 1]).ys, [[2, 1], [5, 3]])
    with pytest.raises(ValueError, match="several columns named 'x'"):
        Data.from_frame(frame, time=0, observed="x")


def test_rows_of_equal_time_keep_their_order(library):
    frame = library.DataFrame({"t": [1, 0] * 40, "y": range(80)})
    ys = Data.from_frame(frame, time="t", observed="y").ys[:, 0]
    assert_array_equal(ys, [*range(1, 80, 2), *range(0, 80, 2)])


@pytest.mark.parametrize(
    "dates",
    [
        [dt.datetime(2021, 3, 29), dt.datetime(2021, 3, 27), None],
        [dt.date(2021, 3, 29), dt.date(2021, 3, 27), None],
        [dt.date(1610, 3, 29), dt.date(1610, 3, 27), None],
        [dt.datetime(2021, 3, 29, 1, tzinfo=PARIS), dt.datetime(2021, 3, 27, tzinfo=PARIS), None],
        [dt.timedelta(days=2), dt.timedelta(0), None],
        ["2021-03-29", " 2021-03-27T00:00:00.000 ", ""],
        ["2021/3/29 0:00", "2021/3/27 0:00", None],
        ["2021-03-29 01:00+02:00", "2021-03-26T23:00:00Z", None],
        ["2021-03-28T20:30-0330", "2021-03-27 00:00:00 UTC", None],
    ],
)
def test_dates_count_elapsed_time_from_the_first(library, dates):
    frame = library.DataFrame({"t": dates, "y": [1.0, 2.0, None]})
    assert_array_equal(times_of(frame, time_unit="h"), [0, 48])


def test_periods_count_from_their_starts():
    frame = pd.DataFrame({"y": [1, 2, 3]}, pd.period_range("2020Q1", periods=3, freq="Q", name="t"))
    assert_array_equal(times_of(frame, time_unit="D"), [0, 91, 182])


def test_centuries_of_nanosecond_dates_do_not_overflow():
    dates = np.array(["1700-01-01", "2100-01-01"], "M8[ns]")
    assert_array_equal(times_of(pd.DataFrame({"t": dates, "y": 1}), time_unit="D"), [0, 146_097])


def test_groups_are_sorted_and_padded_as_a_stack(library):
    frame = library.DataFrame(
        {
            "id": ["10", "9", None, "10", "10", "empty"],
            "t": [4, 3, None, 1, 2, None],
            "y": [0.4, 0.3, None, 0.1, None, None],
            "u": [8, 7, None, 5, 6, None],
        }
    )
    data = Data.from_frame(frame, by="id", hold="linear", t0={"9": 2.5, "10": -1}, **NAMES)
    parts = [Data([3], [0.3], [7], t0=2.5), Data([1, 2, 4], [0.1, np.nan, 0.4], [5, 6, 8], t0=-1)]
    assert_same(data, Data.stack(parts))
    assert (data.groups, data.hold) == (("9", "10"), "linear")


def test_groups_share_one_clock_and_start_at_their_own_first_rows(library):
    frame = library.DataFrame({"id": [2, 1], "t": ["2020-01-03", "2020-01-08"], "y": [1, 2]})
    options = {"time": "t", "observed": "y", "by": "id", "time_unit": "D"}
    assert_array_equal(Data.from_frame(frame, **options).t0, [5, 0])
    assert_array_equal(Data.from_frame(frame, t0="2020-01-01", **options).t0, [-2, -2])
    starts = pd.Series({2: dt.date(2020, 1, 2), 1: dt.date(2020, 1, 7)})
    assert_array_equal(Data.from_frame(frame, t0=starts, **options).t0, [4, -1])


def test_selecting_other_series_keeps_their_names_and_causes_no_retrace():
    frame = pd.DataFrame({"id": list("abc"), "t": 0, "y": [1, 2, 3]})
    data, again = (Data.from_frame(frame, time="t", observed="y", by="id") for _ in range(2))
    first, second = data.select([2, 0]), again.select(slice(1, 3))
    assert (first.groups, second.groups) == (("c", "a"), ("b", "c"))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert Data.stack([data.select(1), again.select(0)]).groups == ("b", "a")
    assert jax.jit(Data.select)(data, 2).groups == ("c",)
    renamed = Data.from_frame(frame.assign(id=list("abd")), time="t", observed="y", by="id")
    assert jax.tree.structure(renamed) != jax.tree.structure(data)


def test_a_stack_refuses_mixed_units_and_swapped_columns():
    frame = pd.DataFrame({"t": ["2020-01-01"], "a": 1, "b": 2})
    read = lambda names, unit: Data.from_frame(frame, time="t", observed=names, time_unit=unit)
    with pytest.raises(ValueError, match="same `time_unit`"):
        Data.stack([read("a", "h"), read("a", "D")])
    with pytest.raises(ValueError, match="`observed` in the same order"):
        Data.stack([read(["a", "b"], "h"), read(["b", "a"], "h")])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": ["1", "2,500"]}, {}, "'y', row 1, holds '2,500'.*decimal comma"),
        ({"t": ["1,000", "2"]}, {}, "'t', row 0.*thousands"),
        ({"y": ["1", "lost"]}, {}, "'y', row 1, holds 'lost'.*na_values"),
        ({"y": ["1_0", "1"]}, {}, "'y', row 0.*not a number"),
        ({"y": [dt.date(2020, 1, 1)] * 2}, {}, "'y', row 0.*not a number"),
        ({"y": [1.0, np.inf]}, {}, "'y', row 1.*not finite"),
        ({"u": [1.0, None]}, {}, "'u', row 1, is blank.*Fill it in"),
        ({"t": [1.0, None]}, {}, "'t', row 1, is blank.*Give it a time"),
        ({"t": [np.inf, 1.0]}, {}, "'t', row 0.*finite"),
        ({"t": ["03/04/2020"] * 2}, {"time_unit": "D"}, "'t', row 0.*either order.*format"),
        ({"t": ["2020-02-28", "2020-02-30"]}, {"time_unit": "D"}, "'t', row 1.*calendar"),
        ({"t": ["2020-02-28", "7"]}, {"time_unit": "D"}, "row 1.*a number, but row 0"),
        ({"t": ["2020-02-28 10:00Z", "2020-02-28 11:00"]}, {}, "row 1.*no time zone"),
        ({"t": ["12:30", "12:40"]}, {}, "'t', row 0.*nor a date"),
        ({"t": [20200131, 20200201]}, {}, "'t', row 0.*YYYYMMDD"),
        ({"t": ["2020-02-28"] * 2}, {}, "`time_unit` must give"),
        ({"t": ["2020-02-28"] * 2}, {"time_unit": "M"}, "not 'M'"),
        ({}, {"time_unit": "h"}, "plain numbers"),
        ({"speed": [1, 2]}, {"inputs": "sped"}, "`inputs` names 'sped'.*Did you mean 'speed'"),
        ({}, {"observed": ["y", "y"]}, "twice"),
        ({}, {"observed": []}, "at least one"),
        ({"id": ["a", None]}, {"by": "id"}, "'id', row 1, is blank"),
        ({"id": ["ab", "a b"]}, {"by": "id"}, "'id', row 1.*only by case, spaces"),
        ({"id": ["\u00e9", "e\u0301\0"]}, {"by": "id"}, "'id', row 1.*encoding"),
        ({"id": ["a", "b"]}, {"by": "id", "t0": {"a": 0}}, "`t0` gives no value for series 'b'"),
        ({"t": [], "y": [], "u": []}, {}, "no rows"),
    ],
)
def test_what_is_ambiguous_is_refused_by_column_and_row(library, change, options, message):
    frame = library.DataFrame({"t": [5, 3], "y": [1, 2], "u": [0, 1]} | change)
    with pytest.raises(ValueError, match=message):
        Data.from_frame(frame, **NAMES | options)


def test_arguments_of_the_wrong_type_are_refused():
    frame = pd.DataFrame({"t": TS, "y": YS, "u": US})
    for source, options, message in [
        (frame.to_dict(), {}, "pandas or polars"),
        (frame, {"observed": {"y", "u"}}, "no order"),
        (frame, {"time": frame["t"]}, "name of one column"),
        (frame, {"observed": frame["y"]}, "not their values"),
        (frame, {"t0": "2020-01-01"}, "plain numbers"),
    ]:
        with pytest.raises(TypeError, match=message):
            Data.from_frame(source, **NAMES | options)


def test_times_already_rounded_to_float32_are_refused(library):
    frame = library.DataFrame({"t": np.float32([1.7e9, 1.7e9 + 1]), "y": [1, 2]})
    with pytest.raises(ValueError, match="too coarse"):
        times_of(frame)


def test_dates_of_any_kind_become_the_times_of_the_data():
    dates = pd.date_range("2021-03-27", periods=3, tz="Europe/Paris")
    data = Data.from_frame(pd.DataFrame({"y": 1}, dates), time=None, observed="y", time_unit="h")
    as_text = [date.isoformat() for date in dates]
    in_polars = pl.Series(list(dates.to_pydatetime()))
    for given in (dates, dates.tz_convert("UTC").to_series(), list(dates), as_text, in_polars):
        assert_array_equal(data.as_times(given), np.array([0.0, 24, 47]), strict=True)
    assert data.as_times(dates[1]).shape == ()
    assert data.as_times([as_text] * 2).shape == (2, 3)
    assert_array_equal(data.as_times([0.5, 3]), [0.5, 3])
    assert jax.grad(data.as_times)(2.0) == 1
    with pytest.raises(ValueError, match="no time zone"):
        data.as_times(dates.tz_localize(None))
    with pytest.raises(ValueError, match="row 1, is blank"):
        data.as_times([dates[0], pd.NaT])
    with pytest.raises(TypeError, match="holds durations"):
        data.as_times(dates - dates[0])
