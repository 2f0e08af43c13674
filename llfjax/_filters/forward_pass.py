"""The one pass over the rows of a series, and what it asks of a filter."""

import abc
import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from llfjax._base import backend
from llfjax._base.arrays import epsilon, floats_to_arrays
from llfjax._base.autodiff.derivatives import Modes, differentiable
from llfjax._base.block import block
from llfjax._base.linalg import is_covariance, symmetric
from llfjax._base.status import Status, first_failure
from llfjax._data.data import Data
from llfjax._data.marked import DelayedData, jump_inputs, row_mask
from llfjax._data.times import Times
from llfjax._filters.programs import Call, Filtered, FilterRows, Job, Program, Report
from llfjax._model.traced import TracedModel
from llfjax._transitions.closures import CLOSURES
from llfjax._transitions.delays import timeline
from llfjax._transitions.hybrid import has_invalid_chain
from llfjax._transitions.overruns import BETWEEN_ROWS, has_overrun
from llfjax._transitions.paths.steps import of_series
from llfjax._transitions.plan import Needs
from llfjax._transitions.problem import Interval
from llfjax._updates.quadrature.matching import predicted_sensors
from llfjax._updates.sensors import LinearObservation

# A model that reads the time needs it to this share of an average interval.
_CLOCK_RESOLUTION = 0.02
_TIMED = (*BETWEEN_ROWS, "observe", "observation_dist", "state_jump", "state_jump_delay")

# A program for one series or a batch, with its derivatives.
Run = Callable[[TracedModel, Data, Call], tuple[Any, Report]]


class Row(NamedTuple):
    """An observation, and the interval that leads to it."""

    interval: Interval
    t: Float[Array, ""]
    u: Float[Array, " k"]
    y: Float[Array, " r"]
    # In a model that jumps: whether it does so at the start of the interval.
    jumps: Bool[Array, ""] | None = None
    # How many rows came before, and whether this one is more than filling.
    number: Int[Array, ""] | None = None
    wanted: Bool[Array, ""] | None = None
    # The inputs of a delayed jump, which are not those of the interval.
    jump_inputs: Float[Array, " k"] | None = None
    # Among delayed jumps: whether the interval begins at one of the data's own rows.
    follows_row: Bool[Array, ""] | None = None

    @property
    def at_jump(self) -> Interval:
        """The interval, with the inputs that its jump takes."""
        inputs = self.interval.inputs if self.jump_inputs is None else self.jump_inputs
        return self.interval._replace(inputs=inputs)

    @property
    def input_slope(self) -> Float[Array, " k"] | None:
        """The change of the inputs in a unit of time, if they are interpolated."""
        _, length, _, ramp = self.interval
        return None if ramp is None else ramp / jnp.where(length > 0, length, 1)

    def is_active(self, status: Array) -> Bool[Array, ""]:
        """Whether the row is to be filtered: it is `wanted`, and nothing has failed."""
        ok = status == Status.ok
        return ok if self.wanted is None else ok & self.wanted


class Ending(NamedTuple):
    """How a row went: its status, the position that it reached, and its steps."""

    status: Int[Array, ""]
    reached: Float[Array, ""]
    accepted: Int[Array, ""]
    rejected: Int[Array, ""]


class Passed(NamedTuple):
    """The end of a pass. `rows` holds what each step kept, and a failure has `-inf`."""

    setting: Any
    state: Any
    log_likelihood: Float[Array, ""]
    rows: Any
    report: Report
    densities: Float[Array, " N"] | None


@dataclasses.dataclass(frozen=True)
class Recursion(abc.ABC):
    """A filter as its compiled programs know it. Equal recursions share those programs."""

    # Whether its belief is a mean and a covariance, whose failures a plain call looks for.
    is_gaussian: ClassVar[bool] = False
    # Whether it has the program `FILTER_OR_SMOOTH`.
    splits_on_demand: ClassVar[bool] = False
    # Whether the fast path may compile it as one function.
    takes_hint: ClassVar[bool] = True
    # Whether `start` takes a diagonal covariance as a vector. No Jacobian is then formed either.
    takes_diagonal: ClassVar[bool] = False
    # Whether its report says if it has `lost` the state.
    may_lose_track: ClassVar[bool] = False
    # The states that may start with the variance `inf`.
    diffuse: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)

    def finite(self, cov: Array) -> Array:
        """The part of the initial covariance that must be a valid one."""
        return cov

    def start(self, job: Job, mean: Array, cov: Array) -> tuple[Any, Any]:
        """What stays the same at every row, and the state before the first, from `initial`."""
        raise NotImplementedError

    def step(self, setting: Any, state: Any, status: Array, row: Row) -> tuple[Any, ...]:
        """The next state, the row's log-density, what is kept of the row, and its `Ending`.

        After a failure, here or in `status`, what is kept is NaN.
        """
        raise NotImplementedError

    def finish(self, job: Job, passed: Passed) -> tuple[Any, Report]:
        """The values of any program but `LIKELIHOOD`."""
        raise NotImplementedError

    @abc.abstractmethod
    def describe(self, needs: Needs) -> str:
        """The algorithm in a few words."""

    def run(
        self, program: Program, needs: Needs, model: TracedModel, data: Data, call: Call
    ) -> tuple[Any, Report]:
        """A program for one series, with derivatives of its values."""
        with backend.using(backend.tricks() - ({"hint"} if not self.takes_hint else set())):
            return self.differentiated(self.compute, Job(program, needs, model, data, call))

    def compute(self, job: Job) -> tuple[Any, Report]:
        """A program for one series."""
        if job.model.code.has("state_jump_delay") and not isinstance(job.data, DelayedData):
            return _with_delays(self.compute, job)
        if job.program.scalar:
            passed = forward_pass(self, job)
            return passed.log_likelihood, passed.report
        return self.finish(job, forward_pass(self, job))

    def differentiated(self, compute: Callable[[Job], Any], job: Job, **options: Any) -> Any:
        """`compute(job)`, with its derivatives."""

        def function(times_move: bool, *args: Any) -> Any:
            causes = job.needs.causes and not job.program.scalar
            needs = dataclasses.replace(job.needs, time_derivatives=times_move, causes=causes)
            return compute(Job(job.program, needs, *args))

        options = {"scalar": job.program.scalar, "in_turn": not job.needs.optimized} | options
        watched, modes = (job.data._times, job.data._start), self.modes(job)
        return differentiable(function, *job[2:], watched=watched, modes=modes, **options)

    def room_to_share(self, model: TracedModel, data: Data) -> Any:
        """The static sizes of the work that the likelihoods of a batch can share, or `None`."""
        return None

    def over_batch(self, room: Any, needs: Needs, each: Run) -> Run:
        """The program that shares it, given one that takes `each` series by itself."""
        return each

    def noted(self, state: Any, report: Report) -> Report:
        """The report of a pass that ended in this state, with what a plain call may warn of."""
        return report

    def sensors(self, job: Job, t: Array, u: Array, mean: Array, cov: Array) -> LinearObservation:
        """The observations, given a mean and a covariance of the state."""
        return predicted_sensors(job.model, t, u, mean, cov, CLOSURES["mean"])

    def predicted(self, job: Job, t: Array, u: Array, kept: Any) -> tuple[FilterRows, Any]:
        """From what a forecast kept of one row: its moments, and any `Finite`, `Sampled` or
        `Mixture`."""
        return kept, None

    def modes(self, job: Job) -> Modes:
        """The modes in which its programs can be differentiated."""
        return job.model.code.modes

    def scope(self, job: Job) -> contextlib.AbstractContextManager:
        """A context for the scan over the rows."""
        return contextlib.nullcontext()

    def reads_time(self, model: TracedModel) -> bool:
        """Whether the result depends on the times themselves, and not only on their gaps."""
        return any(model.code.degree(name, "t") for name in filter(model.code.has, _TIMED))

    def shared_program(self, program: Program) -> Program:
        """The program whose values serve this one."""
        return Program.FILTER if program is Program.FORECAST else program

    # What follows tells the compile policy where it can save.

    @property
    def skips_filling(self) -> bool:
        """Whether rows that are not `wanted` cost nothing."""
        return True

    def is_stiff(self, rate: float) -> bool:
        """Whether to hold exponential steps, given the fastest rate times the longest gap."""
        return False

    def is_cheap(self, model: TracedModel) -> bool:
        """Whether a row is so little work that a quick compilation best serves short data."""
        return False


def forward_pass(recursion: Recursion, job: Job) -> Passed:
    """Filter one series."""
    job = job._replace(data=floats_to_arrays(job.data))
    data, count, keeps = job.data, job.call.rows, not job.program.scalar
    mean, cov, status = checked_start(recursion, job)
    setting, state = recursion.start(job, mean, cov)

    def advance(carry: tuple, entry: tuple[Times, Array, Array, Any, Any]) -> tuple[tuple, Any]:
        (state, total, report, (earlier, held, owed)), (now, u, y, mark, delays) = carry, entry
        interval = interval_of(data, earlier, now, held, u)
        status = checked(report.status, interval.length, u, y)
        # A row's jump waits through padding, and through other times that equal the row's.
        jumps: Any = None if owed is None else owed & ((mark != 0) | (interval.length > 0))
        wanted = None if count is None else report.row < count
        row = Row(interval, now.value, u, y, jumps, report.row, wanted, *delays)
        state, density, kept, ending = recursion.step(setting, state, status, row)
        report = Report(
            ending.status,
            report.row + (ending.status == Status.ok),
            jnp.where(report.failed, report.reached, ending.reached) if keeps else report.reached,
            report.trials + (ending.accepted + ending.rejected),
            None,
        )
        last = (now, u, None if owed is None else (mark > 0) | (owed & ~jumps))
        each = (unless_failed(ending.status, density), ending[2:]) if keeps else (None, None)
        return (state, total + density, report, last), (kept, *each)

    zero, marks = jnp.zeros(()), row_mask(data) if job.model.code.has("state_jump") else None
    last = (data._start, data.inputs[0], None if marks is None else jnp.array(False))
    carry = (state, zero, Report(status, jnp.int32(0), zero, zero, None), last)
    delayed = (jump_inputs(data), data._marks < 0) if isinstance(data, DelayedData) else ()
    delayed = jax.tree.map(lambda own: jnp.roll(own, 1, 0), delayed)
    entries = (data._times, data.inputs, data.ys, marks, delayed)
    with recursion.scope(job):
        carry, (rows, densities, steps) = lax.scan(advance, carry, entries)
    state, total, report, _ = carry
    report = report._replace(row=jnp.where(report.failed, report.row, -1), steps=steps)
    total = jnp.where(report.failed, -np.inf, total)
    return Passed(setting, state, total, rows, recursion.noted(state, report), densities)


def _with_delays(compute: Callable[[Job], Any], job: Job) -> tuple[Any, Report]:
    """Run a program over the rows and their delayed jumps, and report on the rows alone."""
    line, count = timeline(job.model, floats_to_arrays(job.data)), job.call.rows
    call = job.call._replace(rows=None if count is None else jnp.append(0, line.rows + 1)[count])
    needs = dataclasses.replace(job.needs, time_derivatives=True)
    values, report = compute(Job(job.program, needs, job.model, line.data, call))
    ending, steps = line.failure(*report[:3]), jax.tree.map(line.summed, report.steps)
    return line.at_rows(values), Report(*ending, report.trials, steps, *report[5:])


def is_ramped(data: Data) -> bool:
    """Whether there are inputs that are interpolated between the rows."""
    return data.hold == "linear" and data.inputs.shape[-1] > 0


def interval_of(data: Data, start: Times, end: Times, held: Array, u: Array) -> Interval:
    """The interval between two times, at which the inputs are `held` and `u`."""
    return Interval(start.value, end.since(start), held, u - held if is_ramped(data) else None)


def filtered(job: Job, passed: Passed, rows: FilterRows) -> Filtered:
    """The values of `FILTER`, from the moments of each row."""
    innovation = jax.vmap(job.model.residual)(job.data.ys, rows.observation_mean)
    return Filtered(passed.log_likelihood, rows, innovation, passed.densities)  # type: ignore[arg-type]


def path_keys(job: Job) -> UInt32[Array, "count 2"]:
    """A key for each path of this series."""
    assert job.call.keys is not None
    return job.call.keys ^ of_series(job.call.keys[0], job.data.ys)[None]


def unless_failed(status: Array, tree: Any) -> Any:
    """The tree, with NaN for its floats after a failure."""

    def blank(values: Array) -> Array:
        inexact = jnp.issubdtype(values.dtype, jnp.inexact)
        return jnp.where(status, np.nan, values) if inexact else values

    return jax.tree.map(blank, tree)


def checked_start(recursion: Recursion, job: Job) -> tuple[Array, Array, Int[Array, ""]]:
    """The initial mean and covariance, and any fault that shows before the first row."""
    model, data, start = job.model, job.data, job.call.start
    if recursion.takes_diagonal:
        start = start or model.initial_keeping_diagonal(data.t0, data.inputs[0])
    mean, cov, valid = _initial(model, start, data.t0, data.inputs[0])
    if recursion.diffuse:
        valid = jnp.isfinite(mean).all() & is_covariance(recursion.finite(cov))
    # Most programs predict the observations even at rows that have none.
    everywhere = job.program not in (Program.LIKELIHOOD, Program.PREDICT)
    status = first_failure(
        (~jnp.isfinite(data.t0 + data.inputs[0].sum()), Status.invalid_data),
        (
            has_overrun(model, data, everywhere, started=job.call.start is not None),
            Status.index_out_of_range,
        ),
        (~valid, Status.invalid_initial),
        (model.code.has("chain") and has_invalid_chain(model), Status.invalid_rates),
        (recursion.reads_time(model) and _clock_too_coarse(data), Status.coarse_time),
    )
    return mean, cov, status


@block
def _initial(model: TracedModel, start: Any, t: Array, u: Array) -> tuple[Array, Array, Array]:
    mean, cov = start or model.initial(t, u)
    return mean, symmetric(cov), jnp.isfinite(mean).all() & is_covariance(cov)


@block
def checked(status: Array, length: Array, u: Array, y: Array) -> Int[Array, ""]:
    """The status after a look at a row and at the length of its interval."""
    valid = (length >= 0) & (length < np.inf) & jnp.isfinite(u).all() & ~jnp.isinf(y).any()
    return first_failure((~valid, Status.invalid_data), earlier=status)


def _clock_too_coarse(data: Data) -> Bool[Array, ""]:
    usual = data._times[-1].since(data._start) / jnp.maximum(data._length, 1)
    spacing = 0.5 * epsilon() * jnp.maximum(jnp.abs(data.t0), jnp.abs(data.ts[-1]))
    return (usual > 0) & (spacing > _CLOCK_RESOLUTION * usual)
