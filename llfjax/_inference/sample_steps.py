"""One random step of a path, by Euler-Maruyama or by Local Linearization."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from llfjax._core.coefficients import as_matrix
from llfjax._core.linalg import ldl
from llfjax._engine.unroll import unrolled
from llfjax._inference.ito import ito_term

# Up to this `‖A‖h`, four terms of each series leave a relative error of about 1e-12.
_SERIES_NORM = 2.0**-9
_MAX_DOUBLINGS = 64


class Equation(NamedTuple):
    """The coefficients, as functions of the time since the last row and of the state."""

    drift: Callable[[Array, Array], Array]
    diffusion: Callable[[Array, Array], Array]


def euler_step(equation: Equation, s: Array, x: Array, h: Array, draws: Array) -> Array:
    """The state after a step `h`, given a standard normal draw for each noise."""
    noise = apply(equation.diffusion(s, x), draws)
    return x + h * equation.drift(s, x) + _root(h) * noise


def ll_step(equation: Equation, s: Array, x: Array, h: Array, draws: Array) -> Array:
    """The state after a step `h`, given a standard normal draw for each state.

    It samples the exact solution of `dz = (f + A (z − x) + c (t − s)) dt + G dw`, where `c` is
    the drift's time derivative plus its Itô term. `G` is taken at the middle of the step in time,
    but at its start in the state, as an Itô integral requires.
    """
    diffusion = as_matrix(equation.diffusion(s + h / 2, x))
    drift, trend = jax.jvp(lambda s: equation.drift(s, x), (s,), (jnp.ones_like(s),))
    trend += ito_term(lambda x: equation.drift(s, x), x, diffusion)
    slope = jax.jacfwd(equation.drift, 1)(s, x)
    shift, cov = _linear_moments(slope, drift, trend, _product(diffusion, diffusion.T), h)
    return x + shift + apply(square_root(cov), draws)


@unrolled
def square_root(cov: Float[Array, "n *n"]) -> Float[Array, "n *n"]:
    """A factor of a covariance or of its diagonal, with finite derivatives where it is singular."""
    if cov.ndim == 1:
        return _root(cov)
    lower, pivots = ldl(cov)
    return lower * _root(pivots)[None, :]


def apply(matrix: Float[Array, "n *m"], vector: Array) -> Float[Array, " n"]:
    """A matrix, or a diagonal, times a vector."""
    return matrix * vector if matrix.ndim == 1 else _product(matrix, vector[:, None])[:, 0]


def repeat(body: Callable, busy: Callable, state: Any, levels: tuple[int, ...]) -> Any:
    """Apply `body` while any lane is `busy`, at most `prod(levels)` times.

    `body` must leave a finished lane as it is. Unlike a `while_loop` this has derivatives in
    both modes, and its reverse pass keeps `sum(levels)` states.
    """
    if not levels:
        return body(state)

    @jax.checkpoint
    def part(state: Any, _: None) -> tuple[Any, None]:
        # A condition that differed between lanes would make `vmap` run every part.
        needed = eqxi.unvmap_any(busy(state))
        rest = lambda state: repeat(body, busy, state, levels[1:])  # noqa: E731
        return jax.lax.cond(needed, rest, lambda state: state, state), None

    return jax.lax.scan(part, state, length=levels[0])[0]


def _linear_moments(
    slope: Array, drift: Array, trend: Array, noise: Array, h: Array
) -> tuple[Array, Array]:
    """The mean and covariance at `h` of `dz = (A z + f + c t) dt + G dw` from 0.

    A series covers a short part of the step, which is then doubled until it is the whole.
    """
    norm = jax.lax.stop_gradient(jnp.abs(slope).sum() * h) / _SERIES_NORM
    doublings = jnp.where(norm > 1, jnp.frexp(norm)[1], 0)
    h = h / (2.0 ** jnp.minimum(doublings, _MAX_DOUBLINGS))
    scaled = slope * h

    shift, cov = drift, noise
    for order in (4, 3, 2):
        shift = drift + (apply(scaled, shift) + h * trend) / order
        half = _product(scaled, cov)
        cov = noise + (half + half.T) / order

    def double(state: tuple) -> tuple:
        left, h, growth, shift, ramp, cov = state
        moved = cov + _product(growth, cov)
        doubled = (
            left - 1,
            2 * h,
            2 * growth + _product(growth, growth),
            2 * shift + apply(growth, shift) + h * ramp,
            2 * ramp + apply(growth, ramp),
            cov + moved + _product(moved, growth.T),
        )
        return jax.tree.map(lambda new, old: jnp.where(left > 0, new, old), doubled, state)

    def extend(shift: Array, cov: Array) -> tuple[Array, Array]:
        average = identity = jnp.eye(len(drift))
        for order in (4, 3, 2):
            average = identity + _product(scaled, average) / order
        # `growth` is the exponential less the identity, which keeps the digits of slow states.
        state = doublings, h, _product(scaled, average), shift, h * apply(average, trend), cov
        left, _, _, shift, _, cov = repeat(double, lambda s: s[0] > 0, state, (_MAX_DOUBLINGS,))
        return jnp.where(left > 0, jnp.nan, shift), cov

    needed = eqxi.unvmap_any(doublings > 0)
    shift, cov = jax.lax.cond(needed, extend, lambda *moments: moments, h * shift, h * cov)
    # The factorization would take a covariance that is not finite for a singular one.
    return jnp.where(jnp.isfinite(cov).all(), shift, jnp.nan), cov


def _product(left: Array, right: Array) -> Array:
    """A matrix product, written out where it is small: XLA fuses that, and cannot fuse `dot`."""
    if len(right) > 4 or not len(right):
        return left @ right
    terms = [left[:, k, None] * right[None, k] for k in range(len(right))]
    return sum(terms[1:], terms[0])


def _root(value: Array) -> Array:
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1)), 0)
