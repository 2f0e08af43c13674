"""The verb `sample_paths`."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from llfjax._api.draws.source import Draws, Estimate, central_of
from llfjax._api.grid import at_times
from llfjax._api.individuals import with_individual_parameters
from llfjax._api.runner.matching import matched
from llfjax._api.runner.placement import in_numpy_or_jitted, put_beside
from llfjax._base.arrays import check_count, check_key
from llfjax._base.stored import Stored
from llfjax._data.data import Data, check_known, frame_beside, labels_of, named_columns
from llfjax._data.labels import state_names
from llfjax._data.times import Times
from llfjax._filters.gaussian.methods import DEFAULT_METHOD
from llfjax._filters.interface import AbstractFilter
from llfjax._filters.programs import Program
from llfjax._model.model import Model
from llfjax._model.population import Population


class Paths(eqx.Module, Stored):
    """What `sample_paths` returns. After a failure every number is NaN.

    Attributes:
        states: `(count, N, d)`, the draws. A batch has its axis of series first.
        status: A `Status` code.
        failed_at: The first row of the data that could not be completed, or -1.
        data: The data that the paths are given.
    """

    states: Float[Array, "*batch count N d"]
    status: Int[Array, "*batch"]
    failed_at: Int[Array, "*batch"]
    data: Data
    _times: Times | None = eqx.field(repr=False)

    @property
    def ts(self) -> Float[Array, "*batch N"]:
        """The times of the paths."""
        return (self._times or self.data._times).value

    def to_frame(
        self,
        states: str | Sequence[str] | None = None,
        *,
        backend: Literal["pandas", "polars"] | None = None,
    ) -> Any:
        """A long frame, with a row for each time and `path`, and a column for each of `states`."""
        check_known(self, "to_frame")
        values = np.moveaxis(np.asarray(self.states), -3, -2)
        path = np.broadcast_to(np.arange(values.shape[-2]), values.shape[:-1])
        names = state_names(states, labels_of(self.data), values.shape[-1])
        columns = [("path", path), *named_columns(names, values)]
        return frame_beside(self.data, self._times, columns, backend, repeated=True)


def sample_paths(
    model: Model | Population | Estimate,
    data: Data,
    count: int,
    *,
    key: PRNGKeyArray,
    ts: ArrayLike | None = None,
    method: AbstractFilter = DEFAULT_METHOD,
    throw: bool = True,
) -> Paths:
    """Joint draws of the state's path, given all observations.

    Their means and covariances are those of `smooth`, so they are exact for a linear model. Under
    `Particles` each is the line of ancestors of a last particle.

    Args:
        model: The model. A population gives each series its own parameters. With a fit in its
            place, the paths include the uncertainty of the parameters.
        data: One series or a batch.
        count: The number of paths.
        key: A JAX random key, which decides the result.
        ts: The times or dates, as in `smooth`. By default those of the rows.
        method: How to predict between rows. A fit brings its own.
        throw: Whether a failure raises `FilterError`, where the values are known.
    """
    data = matched(central_of(model), data)
    check_count("count", count, 1)
    check_key(key)

    def run(model: Model, own: Data, method: AbstractFilter, keys: Array, throw: bool) -> Paths:
        found = at_times(Program.PATHS, model, own, ts, method, throw=throw, keys=keys)
        return Paths(_by_path(found.values), found.status, found.failed_at, data, found.times)

    if not isinstance(model, Estimate):
        keys = jax.random.bits(key, (count, 2), jnp.uint32)
        return run(*with_individual_parameters(model, data, method), method, keys, throw)
    draws = Draws(model, data, method, key)
    each = -(-count // draws.count)
    keys = np.asarray(jax.random.bits(key, (2 * count + 64, each, 2), jnp.uint32))  # type: ignore[assignment]
    central, kept, tried = run(*draws.central, keys[0], throw), [], 0
    # A draw at which the filter fails is replaced by the next.
    for found in draws.each(lambda i, m, d, f: run(m, d, f, keys[i], False), len(keys)):
        tried += 1
        if found is not None and np.array_equal(found.status, central.status):
            kept.append(np.asarray(found.states))
        if len(kept) * each >= count:
            break
    draws.report(1 - len(kept) / tried, enough=len(kept) * each >= count)
    # In this order, any first few paths come from different draws.
    states = np.stack(kept, -3).reshape(*data.t0.shape, -1, *kept[0].shape[-2:])[..., :count, :, :]
    return eqx.tree_at(lambda own: own.states, central, put_beside(states, central))


@in_numpy_or_jitted
def _by_path(values: Array) -> Array:
    return values.swapaxes(-3, -2)
