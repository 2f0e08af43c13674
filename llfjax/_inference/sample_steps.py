"""One random step of a path, by Euler-Maruyama or by Local Linearization."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from llfjax._core.arrays import working_dtype
from llfjax._core.coefficients import as_matrix
from llfjax._core.linalg import diagonal, ldl, outer
from llfjax._engine.loop import repeat
from llfjax._engine.unroll import unrolled
from llfjax._inference.ito import ito_term

# Up to this `‖A‖h`, four terms of each series leave a relative error of about 1e-12.
_SERIES_NORM = 2.0**-9
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Equation(Protocol):
    """A pytree of arrays with the coefficients, at a time `s` since the last row."""

    def drift(self, s: Array, x: Array) -> Array: ...

    def diffusion(self, s: Array, x: Array) -> Array: ...


@unrolled
def euler_step(equation: Equation, s: Array, x: Array, h: Array, draws: Array) -> Array:
    """The state after a step `h`, given a standard normal draw for each noise."""
    diffusion = equation.diffusion(s, x)
    noise = diffusion * draws if diffusion.ndim == 1 else diffusion @ draws
    return x + h * equation.drift(s, x) + jnp.sqrt(h) * noise


def ll_step(equation: Equation, s: Array, x: Array, h: Array, draws: Array) -> Array:
    """The state after a step `h`, given a standard normal draw for each state.

    It samples the exact solution of `dz = (f + A (z − x) + c (t − s)) dt + G dw`, where `c` is
    the drift's time derivative plus its Itô term. A series covers a short part of the step,
    which is then doubled until it is the whole.
    """
    (slope, drift, trend, noise), norm = _linearize(equation, s, x, h)

    def halvings(norm: Array) -> tuple[Array, Array]:
        count = jnp.ceil(jnp.log2(norm))
        return count, jnp.exp2(-count)

    whole = jnp.zeros(()), jnp.ones(())
    count, share = jax.lax.cond((norm > 1) & (norm < np.inf), halvings, lambda _: whole, norm)
    short = _series(slope, drift, trend, noise, h * share)
    flow = repeat(lambda _, flow, _index: _doubled(flow), None, short, count)
    return gaussian(x + flow.shift, flow.cov, draws)


@unrolled
def gaussian(mean: Float[Array, " n"], cov: Float[Array, "n *n"], draws: Array) -> Array:
    """A sample, with finite derivatives where the covariance, or its diagonal, is singular."""
    if cov.ndim == 1:
        return mean + _root(cov) * draws
    # The derivatives of the factors would overflow on a tiny variance.
    spread = jax.lax.stop_gradient(_root(diagonal(cov)))
    inverse = 1 / jnp.where(spread > 0, spread, 1)
    lower, pivots = ldl(cov * outer(inverse, inverse))
    # The factorization would take a covariance that is not finite for a singular one.
    return mean + spread * (lower @ (_root(pivots) * draws)) + 0 * diagonal(cov)


def normals(key: UInt32[Array, "2"], index: Any, size: int) -> Float[Array, " size"]:
    """The `index`-th vector of a key's standard normals, by the method of Box and Muller."""
    pairs: Any = np.arange((size + 1) // 2, dtype=np.uint32)
    first, second = (
        (bits.astype(working_dtype()) + 0.5) * 2.0**-32 for bits in threefry(key, index, pairs)
    )
    radius, angle = jnp.sqrt(-2 * jnp.log(first)), 2 * np.pi * second
    return jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])[:size]


def threefry(key: UInt32[Array, "2"], left: Array, right: Array) -> tuple[Array, Array]:
    """JAX's own hash of two counters, in plain arithmetic, which can be part of one kernel."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    left, right = left + keys[0], right + keys[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            left = left + right
            rotated = right * np.uint32(2**bits) | jax.lax.div(right, np.uint32(2 ** (32 - bits)))
            right = left ^ rotated
        left, right = left + keys[turn % 3], right + keys[(turn + 1) % 3] + np.uint32(turn)
    return left, right


class _Flow(NamedTuple):
    """What `dz = (A z + f + c t) dt + G dw` gathers from 0 over a time `h`."""

    h: Array
    growth: Array  # exp(A h) − I, which keeps the digits of slow states
    ramp: Array  # what a constant drift `c` would gather
    shift: Array
    cov: Array


@unrolled
def _linearize(equation: Equation, s: Array, x: Array, h: Array) -> tuple[tuple, Array]:
    # The middle of the step in time, but its start in the state, as an Itô integral requires.
    diffusion = as_matrix(equation.diffusion(s + h / 2, x))
    drift, trend = jax.jvp(lambda s: equation.drift(s, x), (s,), (jnp.ones_like(s),))
    trend += ito_term(lambda x: equation.drift(s, x), x, diffusion)
    slope = jax.jacfwd(equation.drift, 1)(s, x)
    norm = jax.lax.stop_gradient(jnp.abs(slope).sum(1).max() * h) / _SERIES_NORM
    return (slope, drift, trend, diffusion @ diffusion.T), norm


@unrolled
def _series(slope: Array, drift: Array, trend: Array, noise: Array, h: Array) -> _Flow:
    average = identity = jnp.eye(len(drift))
    shift, cov = drift, noise
    for order in (4, 3, 2):
        average = identity + h / order * (slope @ average)
        shift = drift + h / order * (slope @ shift + trend)
        half = slope @ cov
        cov = noise + h / order * (half + half.T)
    return _Flow(h, h * (slope @ average), h * (average @ trend), h * shift, h * cov)


@unrolled
def _doubled(flow: _Flow) -> _Flow:
    h, growth, ramp, shift, cov = flow
    moved = cov + growth @ cov
    return _Flow(
        2 * h,
        2 * growth + growth @ growth,
        2 * ramp + growth @ ramp,
        2 * shift + growth @ shift + h * ramp,
        cov + moved + moved @ growth.T,
    )


def _root(value: Array) -> Array:
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)
