"""The observation equation, linearized about a belief."""

import functools
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from llfjax._core import coefficients
from llfjax._core.frozen import Frozen
from llfjax._core.linalg import sandwich, symmetric
from llfjax._propagation.curvature import curvature, scatter
from llfjax._propagation.plan import degrees


class Sensors(NamedTuple):
    """`y ≈ prediction + jacobian (x - mean) + e`. The `noise` of `e` may be a diagonal."""

    prediction: Float[Array, " r"]
    jacobian: Float[Array, "r d"]
    noise: Float[Array, "r *r"]

    def innovation_cov(self, cov: Float[Array, "d d"]) -> Float[Array, "r r"]:
        """The covariance of `y`."""
        return sandwich(self.jacobian, cov) + symmetric(coefficients.as_matrix(self.noise))


def read_sensors(
    frozen: Frozen, t: Array, u: Array, mean: Array, cov: Array, *, size: int, gaussian: bool
) -> Sensors:
    """Linearize at the mean, or with `gaussian` over the spread. `size` is the length of `y`."""
    model = frozen.thaw()

    def observe(x: Array) -> Array:
        return coefficients.observe(model, t, x, u)

    def noise_at(x: Array) -> Array:
        return coefficients.observation_cov(model, t, x, u, size)

    prediction = observe(mean)
    coefficients.check_sensors(model, prediction, size)
    if not gaussian:
        return Sensors(prediction, jax.jacfwd(observe)(mean), noise_at(mean))

    def expected(x: Array) -> Array:
        return observe(x) + curvature(observe, x, cov)

    noise = noise_at(mean)
    sized = functools.partial(coefficients.observation_cov, size=size)
    if degrees(sized, frozen, len(mean), len(u))("x"):
        noise = noise + curvature(noise_at, mean, cov)
    if degrees(coefficients.observe, frozen, len(mean), len(u))("x") <= 1:
        return Sensors(prediction, jax.jacfwd(observe)(mean), noise)
    # The quadratic part of `observe` is uncorrelated with the state, so it counts as noise.
    noise = coefficients.as_matrix(noise) + scatter(observe, mean, cov)
    return Sensors(expected(mean), jax.jacfwd(expected)(mean), noise)
