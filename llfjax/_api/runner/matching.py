"""Matching the inputs of data to a model's `input_names`, and noting its `state_names`."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from llfjax._base.arrays import as_numbers, namespace
from llfjax._data.data import Data, check_data, replaced
from llfjax._data.frames.groups import by_series
from llfjax._data.labels import Labels
from llfjax._model.population import name_of, typical_of


def matched(model: Any, data: Data) -> Data:
    """The data as a model or a population takes them, labelled with its names for the results.

    Named inputs are put in the order of `input_names`, and those that it leaves out are dropped.
    Inputs without names stay as they are.
    """
    typical = typical_of(model)
    check_data(data)
    states, wanted = typical._names_of("state_names") or None, typical._names_of("input_names")
    labels, inputs = data._labels or Labels(), data.inputs
    if not wanted and states == labels.states:
        return data
    if wanted and (given := input_columns(data)) not in (None, wanted):
        _check_present(model, given, "the data", " List it in `inputs=` when you read them.")
        inputs = namespace(inputs).stack([inputs[..., given.index(own)] for own in wanted], -1)
    labels = dataclasses.replace(labels, inputs=wanted or labels.inputs, states=states)
    return replaced(data, inputs=inputs, _labels=labels)


def input_columns(data: Data) -> Any:
    """The names of the data's inputs, or `None` if they have none."""
    names = data._labels.inputs if data._labels else None
    return names if names is not None and len(names) == data.inputs.shape[-1] else None


def by_name(
    model: Any, inputs: Any, argument: str, rows: tuple[int, ...] = (), data: Data | None = None
) -> Any:
    """A frame or a mapping of inputs as an array, in the order of the model's `input_names`.

    A number holds for all `rows`. An array stays as it is, but is refused if the `data` that it
    continues have another order.
    """
    wanted = typical_of(model)._names_of("input_names")
    if not wanted or inputs is None:
        return inputs
    keys = [*getattr(inputs, "columns", inputs.keys() if hasattr(inputs, "keys") else ())]
    # A pandas series may be one row of a frame, with names, or one column, without.
    if isinstance(inputs, Mapping) or hasattr(inputs, "columns") or set(wanted) & set(keys):
        _check_present(model, keys, f"`{argument}`")
        groups = None if data is None else data.groups
        columns = [_column(inputs[name], f"{argument}[{name!r}]", rows, groups) for name in wanted]
        if len(shapes := {own.shape for own in columns} - {()}) > 1:
            raise ValueError(
                f"The columns of `{argument}` differ in shape: {sorted(shapes)}. Give each one "
                f"number, or one for each time, in the shape {rows}."
            )
        xp, shape = namespace(columns), max(shapes, default=rows)
        return xp.stack([xp.broadcast_to(own, shape) for own in columns], -1)
    if data is not None and len(wanted) > 1 and input_columns(data) not in (None, wanted):
        raise ValueError(
            f"The data have the inputs {input_columns(data)} and `{name_of(model)}.input_names` is "
            f"{wanted}, so the columns of an array could be in either order. Give `{argument}` "
            "as a frame or a dictionary, by name."
        )
    return inputs


def _column(given: Any, name: str, rows: tuple[int, ...], groups: Sequence | None) -> Any:
    """One input. In a batch, it may be the same for all series, or for all times of each."""
    if groups is not None and _is_by_series(given, groups):
        given = as_numbers(by_series(given, groups, name), name).reshape(len(groups), -1)
    column = as_numbers(given, name)
    if len(rows) == 2 and column.shape in (rows[1:], (rows[0], 1)):
        return namespace(column).broadcast_to(column, rows)
    return column


def _is_by_series(given: Any, groups: Sequence) -> bool:
    """Whether it is a mapping, or a pandas series whose index holds names and not row numbers."""
    if isinstance(given, Mapping) or not hasattr(given, "keys"):
        return isinstance(given, Mapping)
    index = given.keys()
    if any(isinstance(key, str) for key in {*index} & {*groups}):
        return True
    return {*index} == {*groups} and (index.name is not None or {*index} != {*range(len(index))})


def _check_present(model: Any, given: Sequence[Hashable], source: str, remedy: str = "") -> None:
    for name in typical_of(model)._names_of("input_names"):
        if name not in given:
            raise ValueError(
                f"`{name_of(model)}.input_names` holds {name!r}, which is not among the inputs of "
                f"{source}: {[*given]}.{remedy}"
            )
