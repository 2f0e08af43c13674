"""The mixture of a smoother's or a forecast's results over the draws."""

import dataclasses
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from llfjax._api.draws.source import Draws, Estimate
from llfjax._api.individuals import with_individual_parameters
from llfjax._api.monte_carlo import Quantiles
from llfjax._api.observed import Observed
from llfjax._api.onward import onward
from llfjax._api.results import Forecast, Marginals, SmoothResult, deviations
from llfjax._api.runner.launch import launch
from llfjax._base.arrays import as_float, floats_to_arrays
from llfjax._data.data import Data
from llfjax._data.times import Times
from llfjax._filters.interface import AbstractFilter
from llfjax._filters.particles.cloud import LEVELS
from llfjax._filters.programs import Program, Spread
from llfjax._model.population import typical_of

# Quantiles come from so many random values in all, or fewer if those would be too many numbers.
_VALUES, _MOST_NUMBERS = 8192, 2**26
_MOST_MIXED = 64
_CHANCES = ("regime_probability", "jump_probability")


class _Mixture:
    """Components of equal weight. One that is NaN in some row is left out there."""

    def __init__(self) -> None:
        self.means: list[np.ndarray] = []
        self.values: list[np.ndarray] = []
        self.covs: Any = 0

    def add(self, means: Any, covs: Any, values: Any) -> None:
        """Some components and some random values, along their first axes. There may be several
        covariances for each mean, along the axis before that."""
        self.means.append(np.asarray(means, float))
        self.values.append(np.asarray(values))
        self.covs = self.covs + np.where(self._failed(means, covs), 0, covs).sum(1)

    def _failed(self, means: Any, covs: Any) -> np.ndarray:
        return (np.isnan(means).all(-1) & np.isnan(covs).all((0, -2, -1)))[..., None, None]

    def moments(self, counts: np.ndarray, unwrapped: Callable) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariances, given how many components each row has."""
        means = unwrapped(np.concatenate(self.means))
        mean = np.nansum(means, 0) / counts[..., None]
        mean = np.where(np.isnan(means).all(0), np.nan, mean)
        offsets = np.nan_to_num(means - mean)
        between = np.einsum("k...i,k...j->...ij", offsets, offsets, optimize=True)
        return mean, (self.covs + between) / counts[..., None, None]

    def quantiles(self, unwrapped: Callable, smooth: bool) -> Quantiles:
        """The empirical quantiles of the random values."""
        ordered = np.sort(np.moveaxis(unwrapped(np.concatenate(self.values)), 0, -1))
        places = (LEVELS * (~np.isnan(ordered)).sum(-1, keepdims=True)).astype(int)
        return Quantiles(as_float(np.take_along_axis(ordered, places, -1)), smooth)


def pooled(
    run: Callable[[Any, Data, AbstractFilter, bool], Any],
    model: Any,
    data: Data,
    method: AbstractFilter,
    throw: bool,
    key: Any,
    count: int | None,
    future: tuple[Times, Array] | None = None,
) -> Any:
    """`run(model, data, method, throw)`, or for a fit its mixture over the draws.

    A forecast gives its `future` times and inputs, through which paths may be simulated.
    """
    if not isinstance(model, Estimate):
        typical_of(model)
        if key is not None or count is not None:
            raise TypeError("`key` and `draws` go with a fit in place of the model. Pass the fit.")
        return run(*with_individual_parameters(model, data, method), method, throw)
    draws = Draws(model, data, method, key, count)
    central, code = run(*draws.central, throw), draws.traced.code
    size = draws.count * (central.mean.size + central.observation_mean.size)
    if size > _MOST_NUMBERS:
        raise ValueError(
            f"{draws.count} draws of this result are {size:,} numbers, and the limit is "
            f"{_MOST_NUMBERS:,}. Pass fewer `draws`, or take the series in parts with `in_chunks`."
        )
    widest = max(central.mean.shape[-1], central.observation_mean.shape[-1])
    marginals = central._state_marginals(())
    if widest > _MOST_MIXED and isinstance(marginals.cov, Spread):
        raise ValueError(
            f"A mixture over draws has dense covariances, so an ensemble's takes at most "
            f"{_MOST_MIXED} states and sensors. Pass the fit's `.model`, or each of its `draws`."
        )
    each = max(1, min(_VALUES // draws.count, _MOST_NUMBERS // (4 * size)))
    is_sampled = marginals.quantiles is not None or hasattr(central, "members")
    simulates = not (future is None or code.is_linear_gaussian or is_sampled)
    simulates &= bool(np.isfinite(central.cov).all() or np.any(central.status))
    shifts = (draws.rng.permutation(draws.count) + 0.5) / draws.count
    seeds = draws.rng.integers(2**32, size=(draws.count, 2), dtype=np.uint32)

    chances: Any = {name: [] for name in _CHANCES if getattr(central, name, None) is not None}

    def components(index: int, model: Any, own: Data, method: AbstractFilter) -> tuple:
        if simulates and future is not None:
            rows = launch(Program.FILTER, model, own, method, throw=False).values
            return _of_paths(*onward(model, own, rows, *future, seeds[index], each))
        levels = (np.arange(each) + shifts[index]) / each
        result = run(model, own, method, False)
        for name, found in chances.items():
            found.append(np.asarray(getattr(result, name)))
        return _of_result(result, levels, int(seeds[index, 0]))

    states, observations = _Mixture(), _Mixture()
    with np.errstate(invalid="ignore", divide="ignore"):
        for found in filter(None, draws.each(components)):
            states.add(*found[0])
            observations.add(*found[1])
        counts = sum((~np.isnan(own[..., 0])).sum(0) for own in states.means)
        sound = ~np.isnan(np.asarray(central.mean)[..., 0])
        failed = 1 - counts / (draws.count * (each if simulates else 1))
        draws.report(float(np.max(np.where(sound, failed, 0))))
        result = _result(central, states, observations, np.where(sound, counts, np.nan), draws)
        means = {name: np.nansum(own, 0) / np.isfinite(own).sum(0) for name, own in chances.items()}
        return dataclasses.replace(result, **floats_to_arrays(means))._from(result.program)


def _of_result(result: Any, levels: np.ndarray, seed: int) -> tuple:
    result = jax.tree.map(np.asarray, result)

    def values(own: Marginals) -> np.ndarray:
        if own.quantiles is not None:
            return own.quantiles.draws(levels, seed)
        normals = [*map(NormalDist().inv_cdf, levels)]
        return own.mean + np.multiply.outer(normals, deviations(own.cov))

    states, sensors = result._state_marginals(()), result._observation_marginals()
    covs = np.stack([result.observation_cov, result.signal_cov])[:, None]
    return (
        (states.mean[None], np.asarray(result.cov)[None, None], values(states)),
        (sensors.mean[None], covs, values(sensors)),
    )


def _of_paths(*paths: Array) -> tuple:
    states, means, noises, drawn = map(np.asarray, paths)
    known = np.where(np.isnan(states[..., :1, None]), np.nan, 0)
    covs = np.stack([noises + known, np.broadcast_to(known, noises.shape)])
    return (states, known[None], states), (means, covs, drawn)


def _result(central: Any, states: _Mixture, sensors: _Mixture, counts: Any, draws: Draws) -> Any:
    code = draws.traced.code

    def unwrapped(values: np.ndarray) -> np.ndarray:
        if not code.has("observation_residual"):
            return values
        centre = np.broadcast_to(central.observation_mean, values.shape)
        near = jnp.vectorize(draws.traced.unwrapped, signature="(r),(r)->(r)")
        return np.asarray(near(as_float(values), as_float(centre)))

    mean, (cov,) = map(as_float, states.moments(counts, np.asarray))
    observed, (total, signal) = map(as_float, sensors.moments(counts, unwrapped))
    fields: dict[str, Any] = {
        "_states": states.quantiles(np.asarray, True),
        "_fitted": sensors.quantiles(unwrapped, not code.has("observation_dist")),
        "_observed": Observed(observed, None, total, signal, code.has("observation_residual")),
    }
    own: Any = (mean, cov, central.status, central.failed_at, central.data, central._times)
    own += (observed, total) * isinstance(central, Forecast)
    result = (Forecast if isinstance(central, Forecast) else SmoothResult)(*own, **fields)
    return result._from(f"{central.program}; over {draws.count} draws of the parameters")
