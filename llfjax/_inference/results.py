"""What `filter`, `smooth` and `forecast` return."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from llfjax._core.data import Data
from llfjax._core.times import Times


class _Path(eqx.Module):
    """Beliefs about the state at a run of times."""

    mean: Float[Array, "*batch N d"]
    cov: Float[Array, "*batch N d d"]
    status: Int[Array, "*batch"]
    failed_at: Int[Array, "*batch"]
    data: Data
    # The times of `mean`, where they are not the rows of `data`.
    _times: Times | None

    @property
    def ts(self) -> Float[Array, "*batch N"]:
        """The time of each row of `mean`."""
        return self.data.ts if self._times is None else self._times.value

    @property
    def std(self) -> Float[Array, "*batch N d"]:
        """The standard deviation of each state."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


class FilterResult(_Path):
    """What `filter` returns. From a failed row on, every number is NaN.

    Attributes:
        mean: `(N, d)`, the state at each row given the observations up to and including it.
        cov: `(N, d, d)`, its covariance.
        predicted_mean: `(N, d)`, the state at each row before that row's observation.
        predicted_cov: `(N, d, d)`, its covariance.
        innovation: `(N, r)`, each observation less its prediction; NaN where it is missing.
        innovation_cov: `(N, r, r)`, its covariance, given for missing entries too.
        log_likelihood: The log-density of all observations, or `-inf` after a failure.
        accepted_steps: `(N,)`, the steps taken to reach each row.
        rejected_steps: `(N,)`, the steps tried and taken again.
        status: A `Status` code.
        failed_at: The first row that could not be completed, or -1.
        data: The data that were filtered.
    """

    predicted_mean: Float[Array, "*batch N d"]
    predicted_cov: Float[Array, "*batch N d d"]
    innovation: Float[Array, "*batch N r"]
    innovation_cov: Float[Array, "*batch N r r"]
    log_likelihood: Float[Array, "*batch"]
    accepted_steps: Int[Array, "*batch N"]
    rejected_steps: Int[Array, "*batch N"]


class SmoothResult(_Path):
    """What `smooth` returns. After a failure every number is NaN.

    Attributes:
        mean: `(M, d)`, the state at each time given all observations.
        cov: `(M, d, d)`, its covariance.
        status: A `Status` code.
        failed_at: The first row of the data that could not be completed, or -1.
        data: The data that were smoothed.
    """


class Forecast(_Path):
    """What `forecast` returns. From the time of a failure on, every number is NaN.

    Attributes:
        mean: `(M, d)`, the state at each time given all observations.
        cov: `(M, d, d)`, its covariance.
        observation_mean: `(M, r)`, what the sensors would read.
        observation_cov: `(M, r, r)`, its covariance, the sensors' noise included.
        status: A `Status` code.
        failed_at: The first row that could not be completed, or -1. The times of the forecast
            count on from the rows of the data.
        data: The data before the forecast.
    """

    observation_mean: Float[Array, "*batch N r"]
    observation_cov: Float[Array, "*batch N r r"]
