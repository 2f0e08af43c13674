"""Checks of a model's covariances where their values are known, and errors for failed runs."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from llfjax._core import coefficients
from llfjax._core.arrays import epsilon
from llfjax._core.data import Data
from llfjax._core.frozen import Frozen
from llfjax._core.status import FilterError, Status
from llfjax._inference.sweep import Report
from llfjax._propagation.plan import degrees

# These say that the call was malformed, and not that the filter met trouble on its way.
_MALFORMED = (Status.invalid_initial, Status.invalid_observation_cov, Status.coarse_time)


def check_covariance(cov: Any, name: str) -> None:
    """Refuse a known matrix or diagonal that is no covariance."""
    cov = np.asarray(cov, float)
    cov = np.diag(cov) if cov.ndim == 1 else cov
    if not np.isfinite(cov).all():
        raise ValueError(f"{name} must be finite, but it is {cov.tolist()}.")
    variances = np.diag(cov)
    if (variances < 0).any():
        index = np.argmin(variances)
        raise ValueError(
            f"{name} must be positive semidefinite, but variance {index} is negative: "
            f"{variances[index]}. Bound a variance with `param(lower=0)`."
        )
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


def check_model_values(model: Frozen, data: Data, row: int = 0, series: int = 0) -> None:
    """Refuse a bad initial state, or a bad `observation_cov` at one row."""
    t0, ts, inputs, ys = (
        _local(array)[series] if data.is_batch else _local(array)
        for array in (data.t0, data.ts, data.inputs, data.ys)
    )
    name, present = type(model.thaw()).__name__, ~np.isnan(ys[row])
    mean, cov, noise = _evaluate(model, t0, inputs[0], ts[row], inputs[row], len(present))
    if not np.isfinite(mean).all():
        raise ValueError(f"The mean of `{name}.initial` must be finite, but it is {mean}.")
    check_covariance(cov, f"The covariance of `{name}.initial`")
    if noise is not None and present.any():
        noise = np.where(np.outer(present, present), noise, 0)
        check_covariance(noise, f"The covariance `{name}.observation_cov` at row {row}")


@functools.partial(jax.jit, static_argnums=5)
def _evaluate(model: Frozen, t0: Array, u0: Array, t: Array, u: Array, size: int) -> tuple:
    mean, cov = coefficients.initial(model.thaw(), t0, u0)
    noise = functools.partial(coefficients.observation_cov, size=size)
    # Noise that depends on the state is not known before the filter has run.
    if degrees(noise, model, len(mean), len(u))("x"):
        return mean, cov, None
    return mean, cov, coefficients.as_matrix(noise(model.thaw(), t, mean, u))


def raise_if_malformed(model: Frozen, data: Data, report: Report) -> None:
    """Raise `ValueError` if a run has shown that the call was at fault."""
    status = _local(report.status).reshape(-1)
    if not status.any():
        return
    for series in np.flatnonzero(np.isin(status, _MALFORMED))[:1]:
        if status[series] == Status.coarse_time:
            raise ValueError(f"`ts`: {Status.coarse_time.cause}. {Status.coarse_time.remedy}")
        check_model_values(model, data, _local(report.row).reshape(-1)[series], series)


def raise_failure(data: Data, report: Report) -> None:
    """Raise `FilterError` for the first series that failed, if one did."""
    status = _local(report.status).reshape(-1)
    if not status.any():
        return
    series = int(np.flatnonzero(status)[0])
    row, reached = (_local(part).reshape(-1)[series] for part in (report.row, report.reached))
    start, times = (jax.tree.map(_local, t).exact() for t in (data._start, data._times))
    times = np.append(start.reshape(-1)[series], times.reshape(len(status), -1)[series])
    time = times[row] + float(reached) * (times[row + 1] - times[row])
    which = series if data.is_batch else None
    raise FilterError(Status(status[series]), int(row), float(time), which)


def _local(array: Any) -> np.ndarray:
    """The part of an array that this host holds."""
    if getattr(array, "is_fully_addressable", True):
        return np.asarray(array)
    shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    return np.concatenate([shard.data for shard in shards])
