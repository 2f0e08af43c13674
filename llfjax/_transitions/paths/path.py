"""One random path of a model through the rows of a series, and its observations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from llfjax._base.arrays import floats_to_arrays
from llfjax._base.autodiff.loop import loop, select
from llfjax._base.linalg import is_covariance
from llfjax._base.status import Status, first_failure
from llfjax._data.data import Data
from llfjax._data.marked import jump_inputs, row_mask
from llfjax._model import distribution
from llfjax._model.traced import TracedModel
from llfjax._transitions.delays import Timeline, timeline
from llfjax._transitions.hybrid import has_invalid_chain
from llfjax._transitions.overruns import has_overrun
from llfjax._transitions.paths import changes, schedule
from llfjax._transitions.paths.changes import Chain, picked, uniforms
from llfjax._transitions.paths.gap import (
    MOST_STEPS,
    Gap,
    Grid,
    Sampler,
    after,
    draws,
    first_grid,
    step,
    with_stride,
)
from llfjax._transitions.paths.steps import branch, gaussian, normals


class PathReport(NamedTuple):
    """For each row, the first failure so far and the time that the path reached."""

    status: Array
    reached: Array
    # With regimes or random jumps.
    chain: Chain | None = None

    @property
    def failed(self) -> Array:
        return self.status[-1] != 0


class Start(NamedTuple):
    """A belief at one row, from which a path goes on in place of `initial`."""

    row: Int[Array, ""]
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    regimes: Float[Array, " K"] | None = None


def sample_path(
    sampler: Sampler, data: Data, keys: UInt32[Array, "N 2"], start: Start | None = None
) -> tuple[tuple[Float[Array, "N d"], Float[Array, "N r"]], PathReport]:
    """Draw the states and the observations at the times and inputs of a single series.

    From a `start` it draws only the states.
    """
    if not sampler.model.code.has("state_jump_delay"):
        return _path(sampler, data, keys, None, start)
    line = timeline(sampler.model, floats_to_arrays(data))
    more = jax.vmap(lambda key: branch(key, MOST_STEPS + 3))(keys)
    places = jnp.concatenate([line.rows, line.jumps])
    keys = jnp.concatenate([keys, more])[jnp.argsort(places)]
    start = start and start._replace(row=line.rows[start.row])
    return line.at_rows(_path(sampler, line.data, keys, line, start))


def _path(
    sampler: Sampler, data: Data, keys: Array, line: Timeline | None, origin: Start | None
) -> Any:
    model, chain = sampler.model, None
    if model.code.is_hybrid:
        chances = model.chain()[1] if origin is None or origin.regimes is None else origin.regimes
        chain = Chain(picked(chances, uniforms(branch(keys[0], MOST_STEPS + 4))[0]), jnp.int32(0))
    initial = sampler.in_regime(chain and chain.regime).model.initial_keeping_diagonal
    mean, cov = origin[1:3] if origin else initial(data.t0, data.inputs[0])
    first = sampler.clipped(
        gaussian(mean, cov, normals(keys[0], np.uint32(MOST_STEPS + 1), len(mean)))
    )
    valid = (origin is not None or is_covariance(cov)) & jnp.isfinite(first).all()
    status = first_failure(
        (has_overrun(model, data, True), Status.index_out_of_range),
        (model.code.has("chain") and has_invalid_chain(model), Status.invalid_rates),
        (~valid, Status.invalid_initial),
    )

    def advance(state: tuple, row: tuple) -> tuple[tuple, tuple]:
        (x, chain, status, start, held), (end, u, key, jump, kind, begun) = state, row
        if jump is not None:
            own = sampler.in_regime(chain and chain.regime)
            x, status = _jumped(own, start.value, x, status, *jump)
        span = end.since(start) if begun is None else jnp.where(begun, end.since(start), 0)
        valid = (span >= 0) & jnp.isfinite(span) & jnp.isfinite(u).all()
        status = first_failure((~valid, Status.invalid_data), earlier=status)
        status = status if kind is None else jnp.where(status, status, jnp.maximum(kind, 0))
        ramp = (u - held) / jnp.where(span > 0, span, 1) if data.hold == "linear" else None
        gap = Gap(sampler, start.value, held, ramp)
        if chain is None:
            x, elapsed, status = _cross(gap, span, key, x, status)
        else:
            x, chain, elapsed, status = changes.cross(_cross, gap, span, key, x, chain, status)

        own = sampler.in_regime(chain and chain.regime)
        point = (end.value, sampler.clipped(x, strictly=True), u)
        y, failure = (x[:0], status) if origin else _observed(own.model, *point, key, status)
        status = failure if kind is None else jnp.where(kind < 0, status, failure)
        values = jnp.where(status, jnp.nan, sampler.clipped(x)), jnp.where(status, jnp.inf, y)
        return (x, chain, status, end, u), (
            values,
            PathReport(status, start.value + elapsed, chain),
        )

    state = first, chain, status, data._start, data.inputs[0]
    places, jump, kinds = np.arange(len(keys)), None, None
    begun = origin and places > origin.row
    if model.code.has("state_jump"):
        # Padding makes no jump. With delays, only the jumps that are to be made are marked.
        made = row_mask(data) > 0 if line or origin else places + 1 < data._length
        jump = (
            jnp.roll(jump_inputs(data), 1, 0),
            jnp.roll(made, 1) & (places > 0 if begun is None else begun),
        )
    if line:
        # -1 for the entry of a jump, which draws no observation, and the fault of a row's delay.
        kinds = jnp.full(len(keys), -1, jnp.int32).at[line.rows].set(line.faults)
    return jax.lax.scan(advance, state, (data._times, data.inputs, keys, jump, kinds, begun))[1]


def _jumped(sampler: Sampler, t: Array, x: Array, status: Array, u: Array, due: Array) -> tuple:
    """The state after the jump of the row before."""
    given = (sampler, t, x, u)
    after = jnp.where(due, Sampler.jumped(*select(due, given, jax.lax.stop_gradient(given))), x)
    return after, first_failure((~jnp.isfinite(after).all(), Status.nonfinite_jump), earlier=status)


def _observed(model: TracedModel, t: Array, x: Array, u: Array, key: Array, status: Array) -> tuple:
    """Draw the observations of one row."""
    if model.code.has("dist_sample"):
        parts = distribution.key_parts(branch(key, MOST_STEPS))
        y = model.of_dist(distribution.dist_sample, t, x, jnp.concatenate([u, parts]))[0]
        fault = (~jnp.isfinite(y).all(), Status.nonfinite_observation)
        return y, first_failure(fault, earlier=status)
    y, noise = model.observe(t, x, u), model.observation_cov(t, x, u)
    status = first_failure(
        (~jnp.isfinite(y).all(), Status.nonfinite_observation),
        (~is_covariance(noise), Status.invalid_observation_cov),
        earlier=status,
    )
    return gaussian(y, noise, normals(key, np.uint32(MOST_STEPS), len(y))), status


def _cross(gap: Gap, span: Array, key: Array, x: Array, earlier: Array) -> tuple[Array, ...]:
    """The state after a gap, or before the step that failed; the time taken; the status."""
    grid, tick = first_grid(gap, span, earlier)
    status = grid.status
    if plan := schedule.plan_of(gap):
        x, grid = schedule.cross(plan, gap, span, key, x, grid)
    else:
        x, grid = loop(lambda grid: grid.unfinished, _trial, (gap, tick, key), x, grid)
    for term, cause in (
        (gap.drift, Status.nonfinite_drift),
        (gap.diffusion, Status.nonfinite_diffusion),
    ):
        at_fault = (grid.status != 0) & ~jnp.isfinite(term(grid.done * tick, x)).all()
        status = first_failure((at_fault, cause), earlier=status)
    return x, grid.done * tick, jnp.where(status, status, grid.status)


def _trial(given: tuple[Gap, Array, Array], x: Array, grid: Grid) -> tuple[Array, Array, Grid]:
    gap, tick, key = given
    grid = with_stride(gap, tick, x, grid)
    noise = draws(gap, x, key, grid.steps)
    moved = step(gap, gap.sampler.scheme, grid.done * tick, x, grid.width * tick, noise)
    grid = after(grid, grid.width, moved)
    return moved, grid.status == 0, grid
