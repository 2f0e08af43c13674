"""The observations given the states of a filter or a smoother.

They have a small program of their own, which the verbs share, and which a caller's `jit` drops if
they are not read.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from llfjax._api.runner.compiled import Compiled
from llfjax._api.runner.mapping import Build
from llfjax._base.autodiff.derivatives import differentiable
from llfjax._base.autodiff.varying import varying_axes
from llfjax._data.data import Data
from llfjax._data.marked import IndividualData
from llfjax._filters.forward_pass import Recursion
from llfjax._filters.programs import Call, Filtered, Job, Program, Smoothed
from llfjax._model.traced import TracedModel
from llfjax._transitions.plan import Needs


class _Report(NamedTuple):
    failed: jax.Array


def with_observed(build: Build, model: TracedModel, data: Data, call: Call, values: Any) -> Any:
    """The values of a program, with `observed` if they have a place for it that is empty."""
    if not isinstance(values, Filtered | Smoothed) or values.observed is not None:
        return values
    given = (model, data, Call(call.method), values.mean, values.cov)
    options: Any = {"quick": not build.needs.optimized, "what": "the fitted observations"}
    return values._replace(observed=_observed(build.recursion, *given, **options))


@Compiled
def _observed(recursion: Recursion, *args: Any) -> Any:
    if not varying_axes(jax.tree.leaves(args)):
        return _at_rows(recursion, *args)

    def function(_alerted: bool, *own: Any) -> tuple[Any, _Report]:
        return _at_rows(recursion, *own), _Report(jnp.array(False))

    # Inside a caller's `shard_map`, this traces the model as if nothing varied.
    return differentiable(function, *args, modes=args[0].code.modes)[0]


def _at_rows(recursion: Recursion, model: TracedModel, data: Data, call: Call, *rows: Any) -> Any:
    def series(data: Data, *rows: Any) -> Any:
        individual = isinstance(data, IndividualData)
        own = model.with_values(data._layout, data._values) if individual else model  # type: ignore[attr-defined]
        at = functools.partial(recursion.sensors, Job(Program.FILTER, Needs(), own, data, call))
        if model.code.has("observation_dist"):
            # Row by row, because each has many nodes.
            return jax.lax.map(lambda row: at(*row), (data.ts, data.inputs, *rows))
        return jax.vmap(at)(data.ts, data.inputs, *rows)

    for _ in data.t0.shape:
        series = jax.vmap(series)
    with jax.default_matmul_precision("highest"):
        return series(data, *rows)
