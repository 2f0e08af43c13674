"""Subclasses of `Data` with a mask of the real rows, individual parameters or delayed jumps."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from llfjax._base.arrays import namespace
from llfjax._data.data import Data


class MaskedData(Data):
    """Data with a mask of the real rows, which need not come first."""

    # 1 for a real row, and 0 for padding or an inserted time.
    _marks: Float[Array, "*batch N"]


class IndividualData(MaskedData):
    """Data with each series' own values of the parameters that vary in a population."""

    _values: Float[Array, "*batch k"]
    _layout: Any = eqx.field(static=True)


class DelayedData(MaskedData):
    """One series with an entry for each delayed jump, marked 1. All others are marked -1."""

    # The inputs of the row that each jump belongs to.
    _jump_inputs: Float[Array, "N k"]


def row_mask(data: Data) -> Any:
    """The mask of the real rows, as floats."""
    if isinstance(data, MaskedData):
        return data._marks
    xp, places = namespace(data), np.arange(data.ts.shape[-1])
    lengths = data._length[..., None]
    return xp.asarray(places.reshape(*[1] * data._length.ndim, -1) < lengths, data.ys.dtype)


def marked(data: Data) -> MaskedData:
    """The data with an explicit mask of its real rows."""
    return data if isinstance(data, MaskedData) else _extended(MaskedData, data)


def individual_data(data: Data, values: Array, layout: Any) -> IndividualData:
    """The data with each series' own parameter values attached."""
    return _extended(IndividualData, data, _values=values, _layout=layout)


def with_jumps(data: Data, due: Array, inputs: Array) -> DelayedData:
    """A series that jumps on leaving the entries that are `due`, and only those."""
    marks = namespace(due).where(due, 1, -1).astype(data.ys.dtype)
    return _extended(DelayedData, data, _marks=marks, _jump_inputs=inputs)


def jump_inputs(data: Data) -> Float[Array, "*batch N k"]:
    """The inputs that `state_jump` takes on leaving each entry."""
    return data._jump_inputs if isinstance(data, DelayedData) else data.inputs


def _extended(kind: type, data: Data, **more: Any) -> Any:
    copy: Any = object.__new__(kind)
    fields = {name: getattr(data, name) for name in Data.__dataclass_fields__}
    for name, value in (fields | {"_marks": row_mask(data)} | more).items():
        object.__setattr__(copy, name, value)
    return copy
