"""One random path of a model through the rows of a series, and its observations."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from llfjax._core import coefficients
from llfjax._core.arrays import epsilon, working_dtype
from llfjax._core.data import Data
from llfjax._core.linalg import is_covariance
from llfjax._core.model import Model
from llfjax._core.status import Status
from llfjax._core.times import Times
from llfjax._inference.sample_steps import (
    Equation,
    apply,
    euler_step,
    ll_step,
    repeat,
    square_root,
)

# Steps come in blocks that share one call of the generator, and blocks in loops of this length.
BLOCK, LOOP = 16, 32
# Without a stated step, a gap has this many ticks, and a step is a power of two of them.
_TICKS, _FEWEST_STEPS = 2**19, 128
_STEP_TIMES_RATE = {"euler": 2.0**-7, "ll": 2.0**-4}
_BUDGET, _OVERFLOW = int(Status.max_steps), int(Status.overflow)


class Scheme(eqx.Module):
    """How a path is drawn. `depth` nested loops allow `BLOCK * LOOP**depth` steps in a gap."""

    name: str = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    step: Array | None
    lower: Array | None
    upper: Array | None

    def clipped(self, x: Array, *, strictly: bool = False) -> Array:
        """The state within its bounds; `strictly` inside, where `√x` has finite derivatives."""
        for bound, sign in ((self.lower, 1), (self.upper, -1)):
            if bound is not None:
                size = jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0)
                margin = jnp.maximum(epsilon() * size, jnp.finfo(working_dtype()).tiny ** 0.5)
                edge = bound + sign * margin if strictly else bound
                x = jnp.where(sign * x < sign * edge, edge, x)
        return x


class Rows(NamedTuple):
    """A path row by row, with the cause of a failure at each row and the time it had reached."""

    states: Float[Array, "N d"]
    ys: Float[Array, "N r"]
    status: Array
    reached: Array


def sample_path(model: Model, data: Data, scheme: Scheme, key: PRNGKeyArray) -> Rows:
    """Draw the states and the observations at the times and inputs of a single series."""
    mean, cov = coefficients.initial(model, data.t0, data.inputs[0])
    sensors = jax.eval_shape(lambda: coefficients.observe(model, data.t0, mean, data.inputs[0]))
    # Each use of the generator takes most of a second to compile, so these draws share one.
    keys = jax.random.split(key, len(data.ts) + 1)
    draws = jax.random.normal(keys[0], (len(mean) + len(data.ts) * sensors.size,))
    first = scheme.clipped(mean + apply(square_root(cov), draws[: len(mean)]))
    status = jnp.where(is_covariance(cov) & jnp.isfinite(first).all(), 0, Status.invalid_initial)

    def advance(state: tuple, row: tuple[Times, Array, Array, Array]) -> tuple[tuple, Rows]:
        (x, status, start, held), (end, u, key, errors) = state, row
        gap = end.since(start)
        valid = (gap >= 0) & jnp.isfinite(gap)
        gap, valid = jnp.where(valid, gap, 0), valid & jnp.isfinite(u).all()
        ramp = (u - held) / jnp.where(gap > 0, gap, 1)

        def arguments(s: Array, x: Array) -> tuple[Array, Array, Array]:
            inputs = held + s * ramp if data.hold == "linear" else held
            return start.value + s, scheme.clipped(x, strictly=True), inputs

        equation = Equation(
            lambda s, x: coefficients.drift(model, *arguments(s, x)),
            lambda s, x: coefficients.diffusion(model, *arguments(s, x)),
        )
        x, elapsed, crossed = _cross(equation, scheme, x, gap, status == 0, key)
        y, sensed = _sense(model, end.value, scheme.clipped(x, strictly=True), u, errors)
        for later in (jnp.where(valid, 0, Status.invalid_data), crossed, sensed):
            status = jnp.where(status == 0, later, status).astype(jnp.int32)
        return (x, status, end, u), Rows(scheme.clipped(x), y, status, start.value + elapsed)

    state = first, status.astype(jnp.int32), data._start, data.inputs[0]
    rows = data._times, data.inputs, keys[1:], draws[len(mean) :].reshape(len(data.ts), -1)
    return jax.lax.scan(jax.checkpoint(advance), state, rows)[1]


def _cross(
    equation: Equation, scheme: Scheme, x: Array, gap: Array, alive: Array, key: PRNGKeyArray
) -> tuple[Array, Array, Array]:
    """The state after a gap, or before the step that failed; the time taken; the status."""
    if scheme.step is None:
        wanted = jnp.where(gap > 0, float(_TICKS), 0)
    else:
        # The slack keeps a gap that is a whole number of steps from gaining one by rounding.
        wanted = jnp.ceil(jax.lax.stop_gradient(gap / scheme.step) * (1 - epsilon() ** 0.5 / 16))
    feasible = (wanted >= 0) & (wanted <= BLOCK * LOOP**scheme.depth)
    ticks = jnp.where(feasible, wanted, 0).astype(jnp.int32)
    tick = gap / jnp.maximum(ticks, 1)
    if scheme.name == "ll":
        step, noises = ll_step, len(x)
    else:
        step, noises = euler_step, jax.eval_shape(equation.diffusion, gap, x).shape[-1]

    def block(state: tuple) -> tuple:
        x, done, status, count, start = state
        stride = jnp.int32(1)
        if scheme.step is None:
            rate = _rate(equation, done * tick, x) * jax.lax.stop_gradient(tick)
            widest = jnp.minimum(_STEP_TIMES_RATE[scheme.name] / rate, _TICKS // _FEWEST_STEPS)
            status = jnp.where((status == 0) & (start < ticks) & (widest < 1), _BUDGET, status)
            stride = jnp.left_shift(stride, jnp.frexp(jnp.maximum(widest, 1))[1] - 1)

        def one(state: tuple, draws: Array) -> tuple[tuple, None]:
            x, done, status, position = state
            width = jnp.minimum(stride, ticks - position)
            moved = step(equation, position * tick, x, width * tick, draws)
            tried, finite = (status == 0) & (width > 0), jnp.isfinite(moved).all()
            return (
                jnp.where(tried & finite, moved, x),
                jnp.where(tried & finite, position + width, done),
                jnp.where(tried & ~finite, _OVERFLOW, status),
                position + width,
            ), None

        draws = jax.random.normal(jax.random.fold_in(key, count), (BLOCK, noises))
        (x, done, status, end), _ = jax.lax.scan(one, (x, done, status, start), draws)
        return x, done, status, count + 1, end

    zero = jnp.int32(0)
    state = x, zero, jnp.where(feasible & alive, zero, _BUDGET), zero, zero
    x, done, status, _, _ = repeat(
        block, lambda s: (s[2] == 0) & (s[1] < ticks), state, (LOOP,) * scheme.depth
    )
    drift, diffusion = (jnp.isfinite(fn(done * tick, x)).all() for fn in equation)
    cause = jnp.select(
        [~drift, ~diffusion], [Status.nonfinite_drift, Status.nonfinite_diffusion], status
    )
    return x, done * tick, jnp.where(status == 0, 0, cause)


def _rate(equation: Equation, s: Array, x: Array) -> Array:
    """About the largest eigenvalue of the drift's Jacobian, by the power method."""
    s, x = jax.lax.stop_gradient((s, x))

    def iterate(direction: Array, _: None) -> tuple[Array, Array]:
        image = jax.jvp(lambda x: equation.drift(s, x), (x,), (direction,))[1]
        image = jax.lax.stop_gradient(image)
        growth = jnp.abs(image).max()
        return image / growth, jnp.log(growth)

    # An even number of factors cancels the units of a position and its velocity.
    rate = jnp.exp(jax.lax.scan(iterate, jnp.cos(jnp.arange(len(x)) ** 2), length=8)[1][4:].mean())
    return jnp.where(jnp.isfinite(rate), rate, 0)


def _sense(model: Model, t: Array, x: Array, u: Array, draws: Array) -> tuple[Array, Array]:
    """An observation and its status."""
    y = coefficients.observe(model, t, x, u)
    cov = coefficients.observation_cov(model, t, x, u, len(y))
    causes = [Status.nonfinite_observation, Status.invalid_observation_cov]
    status = jnp.select([~jnp.isfinite(y).all(), ~is_covariance(cov)], causes)
    return y + apply(square_root(cov), draws), status
