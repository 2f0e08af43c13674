"""Lanes side by side give what each series gives alone, in the layout of either device."""

import contextlib
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import llfjax as llf
from llfjax._backend.kernel import kernel
from llfjax._backend.lanes import layout
from llfjax._backend.lanes.schedule import Group
from llfjax._base import backend
from llfjax._base.autodiff.loop import loop, per_lane, unlikely, when
from tests.sdes import assert_close

slow = pytest.mark.slow
pytestmark = pytest.mark.skipif(
    not (backend.tricks() and layout.VECTORIZES), reason="A CPU gets no lanes on this JAX."
)
SERIES, ROWS = 40, 80


class Cubic(llf.Model):
    """The first input sets the pace of a series, and the second its stiffness or a blow-up."""

    rate: float = 1.0
    sigma: float = 0.4

    def drift(self, t, x, u):
        return u[0] * jnp.stack([x[1], -self.rate * jnp.sin(x[0]) - u[1] * x[1] * (1 + x[1] ** 2)])

    def diffusion(self, t, x, u):
        return jnp.stack([0.0, self.sigma])

    def observation_cov(self, t, x, u):
        return 0.1

    def initial(self, t, u):
        return jnp.array([0.5, 0.1]), 0.1

    def state_jump(self, t, x, u):
        return 0.9 * x


def batch(troubled=False):
    rng = np.random.default_rng(0)
    ts, ys = rng.uniform(0, 0.6, (SERIES, ROWS)).cumsum(1), rng.normal(size=(SERIES, ROWS, 2))
    ys[rng.random(ys.shape) < 0.2] = np.nan
    inputs = np.tile([1.0, 0.1], (SERIES, ROWS, 1))
    if troubled:
        inputs[3, 50:, 1], inputs[21, 9:, 1], inputs[-1, :, 0] = 1e6, -30, 20
    rows = np.where(np.arange(SERIES) == 7, 11, ROWS)
    return llf.Data.stack(
        [llf.Data(*(a[i, :n] for a in (ts, ys, inputs))) for i, n in enumerate(rows)]
    )


@contextlib.contextmanager
def watched(schedule="in_two_loops", field="left"):
    """Gives a field of each group's run: by default, the lanes that it left to be run alone."""
    seen, original = [], getattr(Group, schedule)

    def run(group, wanted):
        found = original(group, wanted)
        jax.debug.callback(seen.append, getattr(found, field))
        return found

    unhinted = mock.patch.object(
        layout.fusion, "as_one_function", lambda f, *a: jaxpr_as_fun(f)(*a)
    )
    with mock.patch.object(Group, schedule, run), unhinted:
        yield seen


def both_ways(function, *args):
    found = []
    for tricks in (backend.ALL, backend.ALL - {"lanes"}):
        with backend.using(tricks):
            lowered = jax.jit(lambda *args: function(*args)).lower(*args)
        assert ("reduce_window" in lowered.as_text()) == ("lanes" in tricks)
        found.append(lowered.compile()(*args))
    return found


def assert_same(ours, theirs, tolerance=1e-9):
    for own, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(own, other, rtol=tolerance, atol=tolerance)


def collatz(numbers):
    """The steps to 1 from each number. A zero is rare."""

    def trial(_, value, control):
        number, steps = control
        return value + 1, True, (jnp.where(number % 2, 3 * number + 1, number // 2), steps + 1)

    def row(total, number):
        steps, _ = loop(lambda c: c[0] > 1, trial, None, jnp.zeros(()), (number, 0))
        steps = when(unlikely(number == 0), lambda value: value - 1, steps, steps)
        return total + steps, steps

    with per_lane(True):
        return jax.lax.scan(row, jnp.zeros(()), numbers)


@pytest.mark.parametrize(
    ("schedule", "layout", "expected"),
    [("in_two_loops", set(), [5, 9]), ("in_one_loop", {backend.ACCELERATOR}, [5])],
)
def test_a_lane_is_left_alone_if_it_is_rare_or_on_a_cpu_slow(schedule, layout, expected):
    numbers = np.random.default_rng(0).integers(4, 7, (32, 100))
    numbers[5, 40], numbers[9] = 0, 837_799
    with watched(schedule) as left:
        found = jax.vmap(lambda own: kernel(collatz, [own], backend.ALL | layout))(numbers)
        assert_same(found, jax.vmap(collatz)(numbers), 0)
    assert np.flatnonzero(left[0]).tolist() == expected


@pytest.mark.slow
def test_a_batch_with_a_stiff_a_failing_a_slow_and_a_short_series():
    ours, alone = both_ways(llf.filter, Cubic(), batch(troubled=True))
    assert np.flatnonzero(ours.status).tolist() == [21]
    assert_same(ours, alone)


@slow
@pytest.mark.parametrize(
    "function",
    [
        jax.value_and_grad(lambda model, data: llf.log_likelihood(model, data).sum()),
        lambda model, data: llf.smooth(model, data).cov,
        lambda model, data: jax.vmap(lambda rate: llf.log_likelihood(Cubic(rate), data))(
            model.rate * np.array([0.5, 1, 2])
        ),
    ],
    ids=["gradient", "smoother", "parameters by series"],
)
def test_other_programs(function):
    assert_same(*both_ways(function, Cubic(), batch()))


@slow
def test_a_vmap_over_parameters_in_float32(float32):
    data = batch().select(0)
    surface = jax.vmap(lambda rate: llf.log_likelihood(Cubic(rate), data))
    assert_close(*both_ways(surface, jnp.linspace(0.5, 2, 50)), 1e-4)


@slow
def test_the_accelerators_layout_takes_the_trips_of_the_slowest_series():
    data = batch()
    alone = llf.filter(Cubic(), data)
    with watched("in_one_loop", "trips") as trips, backend.requesting(backend.ACCELERATOR):
        found = jax.jit(lambda *args: llf.log_likelihood(*args))(Cubic(), data)
        assert_same(found, alone.log_likelihood)
    assert trips[0] <= 1.2 * (alone.accepted_steps + alone.rejected_steps).sum(1).max()


@pytest.mark.thorough
def test_a_cpu_can_be_asked_for_that_layout(monkeypatch):
    data = batch(troubled=True).select([2, 3, 7, 21])
    expected = llf.filter(Cubic(), data, throw=False)
    monkeypatch.setenv("LLFJAX_LAYOUT", "accelerator")
    lowered = jax.jit(lambda *args: llf.filter(*args)).lower(Cubic(), data)
    assert not re.search("xla_cpu|inlineable|reduce_window", lowered.as_text())
    assert_same(lowered.compile()(Cubic(), data), expected, 1e-6)


@slow
def test_a_drift_that_calls_a_library_runs_without_lanes():
    class Special(Cubic):
        def drift(self, t, x, u):
            return Cubic.drift(self, t, x, u) * jax.scipy.special.gammaln(self.rate + 2.5)

    value = jax.jit(jax.value_and_grad(lambda own, data: llf.log_likelihood(own, data).sum()))
    halves = [value(Special(), batch().select(own)) for own in np.split(np.arange(SERIES), 4)]
    assert_same(value(Special(), batch()), jax.tree.map(lambda *own: sum(own), *halves), 1e-7)
