"""Observations, their times and their inputs, for one series or a batch."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from llfjax._core.arrays import as_float, as_numbers, is_traced, working_dtype
from llfjax._core.times import Times, check_times, refuse

Hold = Literal["constant", "linear"]


class Data(eqx.Module):
    """Observations of one series, or of a batch of series. It is a pytree.

    Known values are checked at once. Traced values are checked by the filter, which reports
    `Status.invalid_data`.

    Args:
        ts: The times, `(N,)`, which never decrease. A repeated time is a second observation of
            the same state.
        ys: The observations, `(N, r)` or `(N,)`. NaN marks a missing entry. With shape
            `(B, N, r)` they are a batch, and `ts`, `inputs` and `t0` may have that axis too.
        inputs: The inputs at each row, `(N, k)` or `(N,)`.
        t0: The time of the model's `initial`, by default `ts[0]`. Until the first row the
            inputs are those of the first row.
        hold: Whether an input stays `"constant"` until the next row or is `"linear"` between.
    """

    _times: Times
    ys: Float[Array, "*batch N r"]
    inputs: Float[Array, "*batch N k"]
    _start: Times
    # A float, so that `jax.grad` accepts the whole pytree.
    _length: Float[Array, "*batch"]
    hold: Hold = eqx.field(static=True)
    _labels: Any = eqx.field(static=True)

    def __init__(
        self,
        ts: ArrayLike | Sequence[float],
        ys: ArrayLike | Sequence[Any],
        inputs: ArrayLike | Sequence[Any] | None = None,
        *,
        t0: ArrayLike | None = None,
        hold: Hold = "constant",
    ) -> None:
        if hold not in ("constant", "linear"):
            raise ValueError(f'`hold` must be "constant" or "linear", not {hold!r}.')
        times, values = as_numbers(ts, "ts"), as_numbers(ys, "ys")
        if times.ndim not in (1, 2) or times.size == 0:
            raise ValueError(f"`ts` must have shape (N,) with N ≥ 1, not {times.shape}.")
        batch = times.shape[:-1] or (values.shape[:1] if values.ndim == 3 else ())
        rows = (*batch, times.shape[-1])
        values = as_table(values, "ys", rows, times.shape)
        forcing = np.zeros((*rows, 0)) if inputs is None else as_numbers(inputs, "inputs")
        forcing = as_table(forcing, "inputs", rows, times.shape)
        start = times[..., 0] if t0 is None else as_numbers(t0, "t0")
        if start.shape not in ((), batch):
            raise ValueError(f"`t0` must be a number, but it has shape {start.shape}.")
        _check_values(times, values, forcing, start)

        self._times = Times.of(_broadcast(times, rows))
        self.ys = as_float(values)
        self.inputs = as_float(forcing)
        self._start = Times.of(_broadcast(start, batch))
        self._length = as_float(np.full(batch, rows[-1]))
        self.hold = hold
        self._labels = None

    @property
    def ts(self) -> Float[Array, "*batch N"]:
        """The times of the rows."""
        return self._times.value

    @property
    def t0(self) -> Float[Array, "*batch"]:
        """The time of the model's `initial`."""
        return self._start.value

    @property
    def lengths(self) -> Int[Array, "*batch"]:
        """The number of rows in each series, without the padding that `stack` added."""
        return self._length.astype(jnp.int32)

    @property
    def is_batch(self) -> bool:
        """Whether there is a leading axis of series."""
        return self.ys.ndim > 2

    def select(self, index: Any) -> "Data":
        """The series of a batch at an integer, a slice or an array of indices, still padded."""
        if not self.is_batch:
            raise ValueError("`select` picks series from a batch, but this is a single series.")
        if isinstance(index, int) and not -len(self.ys) <= index < len(self.ys):
            raise IndexError(f"There is no series {index} in a batch of {len(self.ys)}.")
        return jax.tree.map(lambda leaf: leaf[index], relabelled(self, None))

    @staticmethod
    def stack(series: Iterable["Data"]) -> "Data":
        """A batch from series of any lengths and times.

        Shorter series are padded with missing observations at their last time, so the padded
        rows of a result repeat the last state and add nothing to the likelihood.
        """
        members = list(series)
        _check_stackable(members)
        xp: Any = jnp if is_traced(members) else np
        longest = max(len(member.ys) for member in members)

        def padded(member: Data) -> Data:
            member = jax.tree.map(xp.asarray, relabelled(member, None))
            last = np.minimum(np.arange(longest), len(member.ys) - 1)
            real = (np.arange(longest) < len(member.ys))[:, None]
            ys = xp.where(real, member.ys[last], np.nan)
            return replaced(member, _times=member._times[last], ys=ys, inputs=member.inputs[last])

        return jax.tree.map(lambda *leaves: as_float(xp.stack(leaves)), *map(padded, members))


def replaced(data: Data, **fields: Any) -> Data:
    """A copy with other values in some fields, which are not checked."""
    copy = object.__new__(Data)
    for name in Data.__dataclass_fields__:
        object.__setattr__(copy, name, fields[name] if name in fields else getattr(data, name))
    return copy


def relabelled(data: Data, labels: Any) -> Data:
    """A copy with other names for its columns and series."""
    return replaced(data, _labels=labels)


def check_data(data: Any) -> None:
    """Refuse anything but `Data`."""
    if not isinstance(data, Data):
        raise TypeError(
            f"`data` must be an `llfjax.Data`, not {type(data).__name__}. Build one with "
            "`Data(ts, ys)`, `Data.from_frame(frame, ...)` or `Data.stack([...])`."
        )


def as_table(values: Any, name: str, rows: tuple[int, ...], times: tuple[int, ...]) -> Any:
    """Values with one axis of columns after `rows`. A batch may share one series' values."""
    shared = rows[-1:] if name == "inputs" else rows
    for leading in (rows, shared):
        if values.shape[: len(leading)] == leading and values.ndim <= len(leading) + 1:
            table = values[..., None] if values.ndim == len(leading) else values
            return _broadcast(table, (*rows, table.shape[-1]))
    raise ValueError(
        f"`{name}` has shape {values.shape} and `ts` has shape {times}: their lengths differ. "
        f"`{name}` needs one row for each time."
    )


def check_inputs(inputs: Any) -> None:
    """Refuse known inputs that are not finite."""
    if not is_traced(inputs):
        remedy = "An input cannot be missing: fill it in or drop the row."
        refuse(~(np.abs(inputs) <= _largest()), inputs, "`inputs` must be finite", remedy, -2)


def _check_values(times: Any, values: Any, inputs: Any, start: Any) -> None:
    if values.shape[-1] == 0:
        raise ValueError(f"`ys` has shape {values.shape}, which holds no column.")
    if not is_traced(times):
        check_times(times, "ts")
    if not is_traced(values):
        remedy = "Mark a missing observation with NaN."
        refuse(np.abs(values) > _largest(), values, "`ys` must not be infinite", remedy, -2)
    check_inputs(inputs)
    if not is_traced((times, start)) and not np.all(np.isfinite(start) & (start <= times[..., 0])):
        raise ValueError(
            f"`t0` must be finite and no later than row 0 of `ts`, but `t0` is {start} "
            f"and that row is at {times[..., 0]}."
        )


def _check_stackable(members: list[Data]) -> None:
    if not members:
        raise ValueError("`Data.stack` needs at least one series.")
    for index, member in enumerate(members):
        check_data(member)
        if member.is_batch:
            raise ValueError(f"`Data.stack` takes single series, but item {index} is a batch.")
        for what, first, this in (
            ("number of columns in `ys`", members[0].ys.shape[1], member.ys.shape[1]),
            ("number of `inputs`", members[0].inputs.shape[1], member.inputs.shape[1]),
            ("`hold`", members[0].hold, member.hold),
        ):
            if first != this:
                raise ValueError(
                    f"Stacked series must have the same {what}, but series 0 has {first!r} "
                    f"and series {index} has {this!r}."
                )


def _largest() -> np.floating:
    return np.finfo(working_dtype()).max


def _broadcast(values: Any, shape: tuple[int, ...]) -> Any:
    return (jnp if is_traced(values) else np).broadcast_to(values, shape)
