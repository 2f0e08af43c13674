"""Matrix exponentials by scaling and squaring, with as many squarings as the matrix needs.

The Taylor series is summed until its remainder is below rounding. Nothing is inverted and time
never runs backwards, so a singular or very stiff matrix needs no special case.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from llfjax._core.arrays import epsilon
from llfjax._core.linalg import add_diagonal, diagonal, sandwich
from llfjax._engine.loop import repeat
from llfjax._engine.unroll import unrolled
from llfjax._propagation.linearization import Linear
from llfjax._propagation.powers import SHORTFALL, rough_exp2, rough_log2

MOST_TERMS = 18
# The norm of the scaled generator.
_SMALL = 0.5
# Terms that the norm does not see: forcing that is polynomial in time, and second derivatives.
_EXTRA_TERMS = 4


class Scaling(NamedTuple):
    """A short step, the terms of its series, and how often it is doubled to make the whole."""

    step: Float[Array, ""]
    terms: Array
    squarings: Array


class Power(NamedTuple):
    """The matrix `diag(ones) + rest`, where `ones` holds zeros and ones.

    A slow mode's entry is so near 1 that squaring it whole would lose its digits, and a fast
    mode's is so near 0 that it would be lost beside 1. Each is stored relative to the nearer.
    """

    ones: Float[Array, " n"]
    rest: Float[Array, "n n"]

    def whole(self) -> Float[Array, "n n"]:
        """The matrix."""
        return add_diagonal(self.rest, self.ones)

    def squared(self) -> "Power":
        """Its square."""
        ones, rest = self
        rest = (ones[:, None] + ones[None, :]) * rest + rest @ rest
        decayed = jnp.where(diagonal(rest) < -0.5, ones, 0)
        return Power(ones - decayed, add_diagonal(rest, decayed))


class Flow(NamedTuple):
    """The solution of `dx = (A x + a + b τ) dt + G dw` after a step `h`.

    Its mean is `transition x + integral a + ramp b`, and the step adds the covariance `noise`.
    """

    transition: Float[Array, "d d"]
    integral: Float[Array, "d d"]
    ramp: Float[Array, "d d"] | None
    noise: Float[Array, "d d"] | None


@unrolled
def scaling(linear: Linear, step: Array) -> Scaling:
    """How to exponentiate the linearization's action on second moments over a step."""
    norm = 2 * jnp.abs(linear.jacobian).sum(1).max()
    if linear.noise_jacobian is not None:
        norm = norm + (jnp.abs(linear.noise_jacobian).sum(2).max(0) ** 2).sum()
    excess = lax.stop_gradient(jnp.abs(norm * step) / _SMALL)
    broken, size = ~(excess < 1 / jnp.finfo(step.dtype).tiny), rough_log2(excess)
    squarings = jnp.where(broken, 0, jnp.ceil(jnp.maximum(size, 0)))
    # The k-th term is at most (θ/4)ᵏ from k = 9 on, and the extra terms cover smaller k.
    bits_per_term = float(np.log2(4 / _SMALL)) - SHORTFALL + squarings - size
    terms = _EXTRA_TERMS + jnp.floor(-float(np.log2(epsilon())) / bits_per_term)
    step = jnp.where(broken, np.nan, step * rough_exp2(-squarings))
    return Scaling(step, jnp.where(broken, 1, jnp.minimum(terms, MOST_TERMS)), squarings)


def flow(jacobian: Array, noise: Array | None, scaled: Scaling, *, ramped: bool) -> Flow:
    """The flow with `G Gᵀ = noise`. Its `ramp` is left out unless `ramped`."""
    unit = jnp.eye(len(jacobian))
    zeros = Flow(
        0 * unit, 0 * unit, 0 * unit if ramped else None, None if noise is None else 0 * unit
    )
    given = (jacobian, scaled.step)
    sums = repeat(_add_term, given, (unit, noise, zeros), scaled.terms, most=MOST_TERMS)[2]
    start = (scaled.step, Power(jnp.ones(len(unit)), sums.transition), *sums[1:])
    _, power, integral, ramp, noise = repeat(_double, (), start, scaled.squarings)
    return Flow(power.whole(), integral, ramp, noise)


def square(rest: Float[Array, "n n"], squarings: Array) -> Float[Array, "n n"]:
    """`I + rest`, squared a number of times."""
    start = Power(jnp.ones(len(rest)), rest)
    return repeat(lambda _given, power, _index: power.squared(), (), start, squarings).whole()


@unrolled
def _add_term(given: tuple[Array, Array], state: tuple, index: Array) -> tuple:
    (jacobian, step), (term, noise_term, sums) = given, state
    weight = step / (index + 1).astype(step.dtype)
    integral = sums.integral + weight * term
    ramp = None
    if sums.ramp is not None:
        ramp = sums.ramp + weight * step / (index + 2).astype(step.dtype) * term
    noise = None
    if noise_term is not None:
        noise = sums.noise + weight * noise_term
        pushed = jacobian @ noise_term
        noise_term = weight * (pushed + pushed.T)
    term = weight * (jacobian @ term)
    return term, noise_term, Flow(sums.transition + term, integral, ramp, noise)


@unrolled
def _double(_given: tuple, state: tuple, _index: Array) -> tuple:
    step, power, integral, ramp, noise = state
    transition = power.whole()
    return (
        2 * step,
        power.squared(),
        integral + transition @ integral,
        None if ramp is None else ramp + step * integral + transition @ ramp,
        None if noise is None else noise + sandwich(transition, noise),
    )
