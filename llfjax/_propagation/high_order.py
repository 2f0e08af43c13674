"""The moment equations over one interval: explicit steps, then stiff steps if those stall."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from llfjax._engine.loop import loop
from llfjax._engine.unroll import unrolled
from llfjax._propagation import control, stiff_solve, tolerance
from llfjax._propagation.equations import constant_noise, rates
from llfjax._propagation.layout import pack, unpack
from llfjax._propagation.problem import Moments, Outcome, Problem
from llfjax._propagation.repair import repair
from llfjax._propagation.rosenbrock import stiff_step
from llfjax._propagation.runge_kutta import explicit_step


def integrate(problem: Problem, carried: Array, care: Array) -> tuple[Moments, Outcome]:
    """Cross the interval, starting with the step `carried`, to tolerances divided by `care`."""
    noise = constant_noise(problem)
    vector = _pack_start(problem)
    state = (vector, rates(problem, noise, jnp.zeros(()), vector))
    limits, progress = control.begin(*lax.stop_gradient((problem, state[1], carried, care)))
    given = (problem, noise, limits)
    state, progress = loop(
        lambda progress: progress.unfinished & ~progress.stiff,
        functools.partial(_trial, False),
        given,
        state,
        progress,
    )
    state, progress = loop(
        lambda progress: progress.unfinished,
        functools.partial(_trial, True),
        given,
        state,
        progress,
    )
    return repair(problem, _unpack(problem.plan, state[0]), progress.outcome, progress.floors)


_pack_start = unrolled(lambda problem: pack(problem.start()))
_unpack = unrolled(unpack)


# Jitted so that a derivative, which needs the step several times, traces it once.
@functools.partial(jax.jit, static_argnums=0)
def _trial(stiff: bool, given: Any, state: Any, progress: control.Progress) -> tuple[Any, ...]:
    problem, noise, limits = given
    form, position = problem.plan.form, progress.outcome.reached
    scheme: Any = explicit_step
    if stiff:
        scheme = functools.partial(
            stiff_step,
            factorize=_factorizer(*lax.stop_gradient((problem, state[0])), progress),
            varies=form.drift_varies or form.noise_varies,
        )
    step = progress.step * problem.interval.length
    trial = scheme(functools.partial(rates, problem, noise), position, progress.step, step, *state)
    verdict = control.judge(*lax.stop_gradient((problem, limits, progress, state[0], trial)))
    return (trial.vector, trial.rate), *verdict


def _factorizer(problem: Problem, vector: Array, progress: control.Progress) -> Any:
    def scales() -> tuple[Array, Array]:
        moments, tiny = unpack(problem.plan, vector), jnp.zeros(())
        weights = tolerance.weights(problem, progress.floors, moments, moments, tiny, tiny + 1)
        return jax.jacfwd(problem.drift, 1)(progress.outcome.reached, moments.mean), pack(weights)

    return functools.partial(stiff_solve.factorize, problem.plan, len(vector), scales)
