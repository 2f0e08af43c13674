"""Checks of a model's covariances where their values are known, and errors for failed runs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array

from llfjax._base.arrays import epsilon
from llfjax._base.backend import without_debugging
from llfjax._base.status import FilterError, Status
from llfjax._data.data import Data
from llfjax._data.series import title_of
from llfjax._filters.programs import Report
from llfjax._model import distribution
from llfjax._model.code import USERS_NAMES
from llfjax._model.traced import TracedModel
from llfjax._transitions.overruns import BETWEEN_ROWS, overruns
from llfjax._transitions.tolerance import fastest_rate

# These say that the call was malformed, and not that the filter met trouble on its way.
_MALFORMED = (
    Status.invalid_initial,
    Status.invalid_observation_cov,
    Status.coarse_time,
    Status.impossible_reading,
    Status.noiseless_sensor,
    Status.index_out_of_range,
    Status.invalid_rates,
)
_FAILED = tuple(status for status in Status if status != Status.ok)
_MOST_SLOPES = 100
_UNSTABLE = " That of `stationary` is NaN where the model is not stable."


class MalformedSeries(ValueError):
    """The model gives a covariance that is not one, for one series of a batch."""

    def __init__(self, message: str, series: int) -> None:
        super().__init__(message, series)
        self.series = series

    def __str__(self) -> str:
        return f"{self.args[0]} This is in series {self.series}."


def check_covariance(cov: Any, name: str) -> None:
    """Refuse a known matrix or diagonal that is no covariance."""
    cov = np.asarray(cov, float)
    if not np.isfinite(cov).all():
        raise ValueError(
            f"{name} must be finite, but it is {cov if cov.size > 100 else cov.tolist()}."
        )
    variances = cov if cov.ndim == 1 else np.diag(cov)
    if (variances < 0).any():
        index = np.argmin(variances)
        raise ValueError(
            f"{name} must be positive semidefinite, but variance {index} is negative: "
            f"{variances[index]}. Bound a variance with `param(lower=0)`."
        )
    if cov.ndim == 1:
        return
    scale = np.outer(np.sqrt(variances), np.sqrt(variances))
    lopsided = np.abs(cov - cov.T) > epsilon() ** 0.5 * scale
    if lopsided.any():
        i, j = np.argwhere(lopsided)[0]
        raise ValueError(
            f"{name} must be symmetric, but entry ({i}, {j}) is {cov[i, j]} "
            f"and entry ({j}, {i}) is {cov[j, i]}."
        )
    correlation = np.divide(cov, scale, out=2.0 * (cov != 0), where=scale > 0)
    if np.linalg.eigvalsh(correlation)[0] < -64 * len(cov) * epsilon():
        raise ValueError(
            f"{name} must be positive semidefinite, but it has the negative eigenvalue "
            f"{np.linalg.eigvalsh(cov)[0]:.3g}."
        )


def first_look(name: str, model: TracedModel, data: Data, start: Any, rated: bool) -> float:
    """Refuse a bad initial state, or a bad `observation_cov` at the first row, before the wait for
    a whole program. If `rated`, returns the fastest rate at the start, times the longest gap."""
    rate = _check_series(name, model, _one_series(data, data, 0), start, 0, rated)
    return rate * np.diff(data._times.exact(), prepend=data._start.exact()[..., None]).max().item()


def _check_series(
    name: str, model: TracedModel, data: Data, start: Any, row: int, rated: bool = False
) -> float:
    place = f" at row {row}" if start is None else ""
    t0, ts, inputs, present = data.t0, data.ts, data.inputs, ~np.isnan(data.ys[row])
    with without_debugging():
        mean, cov, noise, rate = _evaluate(
            rated, model._replace(spread=None), start, t0, inputs[0], ts[row], inputs[row]
        )
    if not np.isfinite(mean).all():
        raise ValueError(
            f"The mean of `{name}.initial` must be finite, but it is {mean}.{_UNSTABLE}"
        )
    ignored = np.asarray(cov) == np.inf
    if cov.ndim == 2:
        diffuse = np.diag(ignored)
        ignored = (diffuse[:, None] | diffuse[None]) & ~np.isinf(cov) | np.diag(diffuse)
    check_covariance(np.where(ignored, 0, cov), f"The covariance of `{name}.initial`")
    if noise is not None and present.any():
        noise = np.where(present if noise.ndim == 1 else np.outer(present, present), noise, 0)
        check_covariance(noise, f"The covariance `{name}.observation_cov`{place}")
    if model.code.has("in_support") and not model.code.degree("in_support", "x"):
        given = np.append(inputs[row], np.where(present, data.ys[row], 1))
        for entry in np.flatnonzero(
            present & ~np.asarray(_in_support(model, ts[row], mean, given))
        ):
            column = f", column {entry}," if len(present) > 1 else ""
            raise ValueError(
                f"The observation{place}{column} is {data.ys[row][entry]:g}, which "
                f"`{name}.observation_dist` cannot give. Check it against the distribution's "
                "support, which for a count has only whole numbers. NaN marks a missing one."
            )
    if model.code.has("observation_residual") and len(present) <= _MOST_SLOPES:
        slope = np.asarray(_residual_slope(model, np.where(present, data.ys[row], 1)))
        if not np.allclose(slope, np.eye(len(slope)), atol=1e-4):
            raise ValueError(
                f"`{name}.observation_residual` must be `y - prediction` where the two are close, "
                f"but its slope in `y` is {slope.tolist()}. Transform `ys` and `observe` instead."
            )
    return float(rate)


@jax.jit
def _in_support(model: TracedModel, t: Array, x: Array, u: Array) -> Array:
    return model.of_dist(distribution.in_support, t, x, u)[0]


@jax.jit
def _residual_slope(model: TracedModel, y: Array) -> Array:
    return jax.jacfwd(model.residual)(y, y)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(rated: bool, model: TracedModel, start: Any, *point: Array) -> tuple:
    (t0, u0, t, u), moves = point, rated and model.code.has("drift")
    mean, cov = start or model.initial_keeping_diagonal(t0, u0)
    rate = fastest_rate(jax.jacfwd(model.drift, 1)(t0, mean, u0)) if moves else 0
    # Noise that depends on the state is not known before the filter has run.
    if not model.code.has("observation_cov") or model.code.degree("observation_cov", "x"):
        return mean, cov, None, rate
    return mean, cov, model.observation_cov(t, mean, u), rate


def raise_if_malformed(
    name: str, model: TracedModel, data: Data, start: Any, report: Report
) -> None:
    """Raise `ValueError` if a run, from `initial` or a `start`, shows a fault of the call."""
    series = _first(report.status, _MALFORMED)
    if series is None:
        return
    own, status, row = _one_series((data, report.status, report.row), data, series)
    if status == Status.coarse_time:
        raise ValueError(f"`ts`: {Status.coarse_time.cause}. {Status.coarse_time.remedy}")
    try:
        if status == Status.index_out_of_range:
            raise_overrun(name, model, own)
        _check_series(name, model, own, start, int(row))
        if status == Status.invalid_initial and start is None:
            raise ValueError(
                f"The covariance of `{name}.initial` must be finite. For a diffuse start, write "
                "`jnp.inf` itself as a variance, there or in a fixed field."
            )
        if status in (Status.noiseless_sensor, Status.invalid_rates):
            fault = Status(int(status))
            raise ValueError(f"At row {row} of `{name}`, {fault.cause}. {fault.remedy}")
    except ValueError as error:
        if not data.is_batch:
            raise
        raise MalformedSeries(str(error), series) from None


def raise_overrun(name: str, model: TracedModel, series: Data) -> None:
    """Raise `ValueError` for the first index that a series puts out of range."""
    found = jax.jit(overruns, static_argnums=2)(model, series, True)
    for method, table in jax.tree.map(np.asarray, found).items():
        for row in np.flatnonzero(table[:, 1] >= 0)[:1]:
            where = "on the way to" if method in BETWEEN_ROWS else "at"
            raise ValueError(
                f"`{name}.{USERS_NAMES[method]}` takes index {table[row, 0]} of an array of length "
                f"{table[row, 1]}, {where} row {row}. {Status.index_out_of_range.remedy}"
            )


def raise_failure(data: Data, report: Report, *, rows: bool = True) -> None:
    """Raise `FilterError` for the first series that failed, with the row if the user has `rows`."""
    series = _first(report.status, _FAILED)
    if series is None:
        return
    parts = (data._start, data._times, report.status, report.row, report.reached)
    start, ends, status, row, reached = _one_series(parts, data, series)
    times = np.append(start.exact(), ends.exact())
    time = times[row] + float(reached) * (times[row + 1] - times[row])
    which = series if data.is_batch else None
    error = FilterError(Status(int(status)), int(row) if rows else None, float(time), which)
    error.title = title_of(data, series) if data.groups else None
    raise error


def _first(status: Array, causes: tuple[Status, ...]) -> int | None:
    """The first series with one of these causes. Every host learns of it, so that all raise and
    none is left waiting for the others."""
    if not status.is_fully_addressable:
        index = int(_on_every_host(_lowest, status, np.array(causes, np.int32)))
        return index if index < len(status) else None
    codes = np.asarray(status)
    if not codes.any():
        return None
    found = np.flatnonzero(np.isin(codes, causes))
    return int(found[0]) if len(found) else None


def _one_series(tree: Any, data: Data, series: int) -> Any:
    """One series of each array that has the batch axes of `data`, in NumPy."""
    index = np.unravel_index(series, data.t0.shape)

    def fetch(array: Any) -> np.ndarray:
        if getattr(array, "is_fully_addressable", True):
            return np.asarray(array)[index]
        if array.size == 0:
            return np.zeros(array.shape[1:], array.dtype)
        return _on_every_host(_entry, array, series)

    return jax.tree.map(fetch, tree)


def _on_every_host(function: Any, array: Any, argument: Any) -> np.ndarray:
    everywhere = array.sharding.update(spec=PartitionSpec())
    return np.asarray(jax.jit(function, out_shardings=everywhere)(array, argument))


def _lowest(status: Array, causes: Array) -> Array:
    found = (status[:, None] == causes[None]).any(1)
    return jnp.where(found, jnp.arange(len(status)), len(status)).min()


def _entry(array: Array, index: Array) -> Array:
    # As a sum, so that the rest of the array stays where it is.
    chosen = jnp.expand_dims(jnp.arange(len(array)) == index, range(1, array.ndim))
    return jnp.where(chosen, array, 0).sum(0)
