"""Reading a data frame or a file into sorted, padded arrays and their labels."""

import contextlib
import warnings
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from llfjax._base.arrays import working_dtype
from llfjax._data.clock import UNITS, Clock, Stamps
from llfjax._data.frames.columns import Column, numeric_times, plain
from llfjax._data.frames.files import FileOptions
from llfjax._data.frames.groups import by_series, split_groups
from llfjax._data.frames.source import Columns, FileColumns, FrameColumns
from llfjax._data.frames.totals import warn_of_total_series
from llfjax._data.labels import Groups, Labels
from llfjax._data.times import check_times


class Contents(NamedTuple):
    """The arguments of `Data` for a batch, padded as `Data.stack` pads them."""

    ts: np.ndarray
    ys: np.ndarray
    inputs: np.ndarray
    t0: Any
    lengths: np.ndarray
    labels: Labels


def read_frame(
    frame: Any,
    time: Any,
    observed: Any,
    inputs: Any,
    by: Any,
    time_unit: str | None,
    t0: Any,
    file: FileOptions | None = None,
    date_format: str | None = None,
) -> Contents:
    """Read the arguments of `Data.from_frame`, or with `file` those of `Data.read`.

    Without `by`, the batch has one series.
    """
    time, by = _one_name(time, "time"), _one_name(by, "by")
    observed, inputs = as_names(observed, "observed"), as_names(inputs, "inputs")
    if not observed:
        raise ValueError("`observed` must name at least one column.")
    source: Columns
    if file is None:
        source = FrameColumns(frame)
        time = source.index_name() if time is None else time
    elif time is None:
        raise ValueError("`time` must name a column: a file has no index to stand for it.")
    else:
        source = FileColumns(frame, [time, *observed, *inputs], by, file, date_format)
    timing = source.column(time, "time")
    sensors = [source.column(name, "observed") for name in observed]
    drivers = [source.column(name, "inputs") for name in inputs]
    grouping = None if by is None else source.column(by, "by")

    stamps = timing.times()
    values = np.stack([_finite_numbers(column) for column in sensors + drivers], axis=-1)
    timeless = np.isnan(stamps.values if isinstance(stamps, Stamps) else stamps)
    kept = ~(timeless & np.isnan(values).all(axis=-1))
    if not kept.any():
        raise ValueError("The frame has no rows that are not blank.")
    timing.refuse(kept & timeless, "but the row has values. Give it a time, or drop the row")
    for column, numbers in zip(drivers, values.T[len(sensors) :], strict=True):
        remedy = "but an input cannot be missing. Fill it in, as with 0 where there is no dose"
        column.refuse(kept & np.isnan(numbers), remedy)
    times, clock = _on_a_clock(timing, stamps, kept, time_unit)
    groups, series = _split(grouping, by, kept, strict=file is not None)

    if groups is not None:
        warn_of_total_series(groups.keys, series, values[kept, : len(sensors)])

    rows, lengths = _sorted_rows(times, series)
    if isinstance(timing.values, nw.Series) and timing.values.dtype == nw.Float32:
        for own, length in zip(rows, lengths, strict=True):
            check_times(times[own[:length]].astype(np.float32), str(time))
    whole = timing.is_integer()
    if whole and np.abs(times).max() > 2**53:
        exact = np.array([*map(int, timing.rows(kept).cells())])
        for own, length in zip(rows, lengths, strict=True):
            check_times(np.sort(exact[own[:length]]), str(time))
    _warn_of_events(source, ~np.isnan(values[:, : len(sensors)]).all(axis=-1))
    labels = Labels(time, observed, inputs, clock, whole, groups, source.backend)
    return in_series(times, series, values[kept], _start(t0, clock, groups), labels)


def in_series(
    times: np.ndarray, series: np.ndarray, values: np.ndarray, t0: Any, labels: Labels
) -> Contents:
    """Sort and pad the rows, whose `values` are the observations and then the inputs."""
    (rows, lengths), sensors = _sorted_rows(times, series), len(labels.observed or ())
    ys, forcing = values[rows, :sensors], values[rows, sensors:]
    ys[np.arange(rows.shape[1]) >= lengths[:, None]] = np.nan
    return Contents(times[rows], ys, forcing, t0, lengths, labels)


def _warn_of_events(source: Columns, observed: np.ndarray) -> None:
    """In an event table, a value beside a dose is only a placeholder."""
    for name in (own for own in source.names if plain(own) in ("evid", "mdv")):
        with contextlib.suppress(ValueError):
            flags = np.nan_to_num(source.column(name, "inputs").numbers())
            if count := np.sum(observed & (flags != 0)):
                return warnings.warn(
                    f"Column {name!r} marks {count} row(s) as doses or as missing, but "
                    "their values are taken for observations. Read an event table with "
                    "`Data.from_events`, or make those values blank.",
                    stacklevel=4,
                )
    return None


def as_names(names: Any, role: str) -> tuple[Hashable, ...]:
    """One name or several, as a tuple."""
    if isinstance(names, set | frozenset):
        raise TypeError(f"`{role}` is a set, which has no order. Give a list.")
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (names,)
    if hasattr(names, "dtype") and np.asarray(names).dtype.kind == "f" and list(names):
        raise TypeError(f"`{role}` takes the names of columns, not their values.")
    listed = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
    if len(set(listed)) < len(listed):
        raise ValueError(f"`{role}` names a column twice: {listed}.")
    return listed


def _one_name(name: Any, role: str) -> Hashable | None:
    if isinstance(name, list) and len(name) == 1:
        name = name[0]
    if isinstance(name, list) or hasattr(name, "to_numpy") or isinstance(name, np.ndarray):
        raise TypeError(
            f"`{role}` takes the name of one column. Put the values in a column and name that."
        )
    return name


def _finite_numbers(column: Column) -> np.ndarray:
    numbers, dtype = column.numbers(), working_dtype()
    remedy = f"which is not finite in {dtype}. Correct it, or leave a missing observation blank"
    column.refuse(np.abs(numbers) > np.finfo(dtype).max, remedy)
    return numbers


def _on_a_clock(
    column: Column, stamps: np.ndarray | Stamps, kept: np.ndarray, unit: str | None
) -> tuple[np.ndarray, Clock | None]:
    if not isinstance(stamps, Stamps):
        column.refuse(np.isinf(stamps), "but a time must be finite. Drop the row")
        if form := _packed_form(stamps[kept]):
            code = form.replace("YYYY", "%Y").replace("MM", "%m").replace("DD", "%d")
            column.refuse(
                kept,
                f"and every row reads as a date in the form {form}. Convert the column to dates "
                f'(`date_format="{code}"` in `Data.read`), or if these are plain numbers, subtract '
                "the first",
            )
        if unit is not None:
            raise ValueError(
                f"{column.title} holds plain numbers, which are used as they are, so "
                f"`time_unit={unit!r}` would do nothing. Leave it out and rescale the column "
                "yourself, or convert the column to dates, as a spreadsheet's serial days need. "
                "`Data.read` takes the form of a date as `date_format=`."
            )
        return stamps[kept], None
    if not isinstance(unit, str) or unit not in UNITS:
        raise ValueError(
            f"{column.title} holds dates or durations, so `time_unit` must give the model's unit "
            f"of time: one of {', '.join(map(repr, UNITS))}, not {unit!r}."
        )
    stamps = Stamps(stamps.values[kept], stamps.zone)
    clock = Clock.of(stamps, unit)
    return clock.times(stamps, column.title), clock


def _packed_form(times: np.ndarray) -> str | None:
    """The form of the dates that these numbers seem to be, as 20200131 and 20200201 do.

    As numbers, such dates are wrongly spaced or ordered where a month or a year ends.
    """

    def within(parts: np.ndarray, least: int, most: int) -> bool:
        whole = np.abs(parts - parts.round()) < 1e-6
        return bool(np.all(whole & (parts.round() >= least) & (parts.round() <= most)))

    months, days = np.divmod(times, 100)
    if within(months // 100, 1800, 2099) and within(months % 100, 1, 12) and within(days, 1, 31):
        return "YYYYMMDD" if np.ptp(months) > 0 else None
    whole, part = np.divmod(times, 1)
    for form, year, month in (
        ("YYYYMM", months, days),
        ("YYYY.MM", whole, 100 * part),
        ("MM.YYYY", 10_000 * part, whole),
    ):
        valid = within(year, 1800, 2099) and within(month, 1, 12) and np.ptp(month.round()) > 0
        if valid and {*np.diff(np.unique(year.round()))} == {1}:
            return form
    return None


def _split(
    column: Column | None, by: Any, kept: np.ndarray, *, strict: bool
) -> tuple[Groups | None, np.ndarray]:
    if column is None:
        return None, np.zeros(kept.sum(), int)
    keys, places = split_groups(column, kept, strict=strict)
    column.refuse(kept & (places < 0), "so the row has no series. Fill it in, or drop the row")
    return Groups(by, keys), places[kept]


def _sorted_rows(times: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each series in order of time, the last repeated as padding, and their counts."""
    order, lengths = np.lexsort((times, series)), np.bincount(series)
    within = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    return order[(np.cumsum(lengths) - lengths)[:, None] + within], lengths


def _start(t0: Any, clock: Clock | None, groups: Groups | None) -> Any:
    if groups is not None and hasattr(t0, "items"):
        t0 = by_series(dict(t0.items()), groups.keys, "t0")
    return None if t0 is None else numeric_times(t0, clock, "t0")
