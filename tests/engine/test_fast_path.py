"""The filter as one kernel, in parts, and on the plain path."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import llfjax as llf
from llfjax import models

RNG = np.random.default_rng(3)
TS = np.cumsum(RNG.uniform(0.05, 0.6, 6))
MASS = np.array([[1.5, 0.2], [0.3, 0.8]])


class Pendulum(llf.Model):
    damping: float = 0.4

    def drift(self, t, x, u):
        return jnp.array([x[1], -jnp.sin(x[0]) - self.damping * x[1]])

    def diffusion(self, t, x, u):
        return jnp.array([[0.1], [0.3]])

    def observe(self, t, x, u):
        return x[0]

    def observation_cov(self, t, x, u):
        return 0.05

    def initial(self, t, u):
        return jnp.array([0.7, -0.2]), jnp.array([0.2, 0.1])


class Solved(Pendulum):
    """The same drift, by way of LAPACK."""

    def drift(self, t, x, u):
        mass = MASS * (1 + x[0] ** 2)
        return jnp.linalg.solve(mass, mass @ Pendulum.drift(self, t, x, u))


class Wide(Pendulum):
    """The same drift, by way of a layer of 4,100 units."""

    def drift(self, t, x, u):
        layer = np.linspace(0.5, 1.5, 8200).reshape(4100, 2) ** np.array([[1, 2]])
        return np.linalg.pinv(layer) @ (layer @ Pendulum.drift(self, t, x, u))


def run(function, *args):
    """The result under the caller's own `jit`, and how many kernels were hinted."""
    lowered = jax.jit(lambda *args: function(*args)).lower(*args)
    hinted = lowered.as_text().count('xla_cpu_small_call = "true"')
    return lowered.compile()(*args), hinted


def data(sensors):
    return llf.Data(TS, np.random.default_rng(4).normal(size=(len(TS), sensors)))


@pytest.mark.parametrize(
    ("model", "sensors"),
    [
        (Pendulum(), 1),
        (models.Lorenz96(size=9, stride=3), 3),
        (models.LinearSDE(RNG.normal(size=(7, 7)) - 2 * np.eye(7)), 7),
    ],
    ids=["unrolled", "arrays", "linear"],
)
def test_the_fast_path_agrees_with_the_plain_path(model, sensors, monkeypatch):
    fast, hinted = run(llf.log_likelihood, model, data(sensors))
    monkeypatch.setenv("LLFJAX_FAST_PATH", "0")
    # A batch is lowered anew, and on the plain path it is vectorized as on an accelerator.
    plain, unhinted = run(llf.log_likelihood, model, llf.Data.stack([data(sensors)] * 2))
    assert (hinted, unhinted) == (1, 0)
    np.testing.assert_allclose(plain, [fast] * 2, rtol=1e-10)


@pytest.mark.parametrize("model", [Solved(), Wide()], ids=["solve", "wide"])
def test_a_drift_that_needs_a_library_works_under_the_callers_jit(model):
    value, _ = run(llf.log_likelihood, model, data(1))
    np.testing.assert_allclose(value, llf.log_likelihood(Pendulum(), data(1)), rtol=1e-8)


@pytest.mark.slow
def test_a_reverse_pass_agrees_with_differences_in_weights_observations_and_times():
    model = models.NeuralDrift(2, key=jax.random.key(0), width=6, depth=1)
    # The slow first state is driven by a stiff second one, so that both schemes are undone.
    stiff = eqx.tree_at(lambda m: m.layers[1].weight, model, -300 * model.layers[0].weight.T)
    gradient, value = jax.jit(jax.grad(lambda p: llf.log_likelihood(*p))), llf.log_likelihood
    for point in ((model, data(2)), (stiff, data(2))):
        point = (point[0], eqx.tree_at(lambda d: d.t0, point[1], point[1].t0 - 0.3))
        flat, unravel = jax.flatten_util.ravel_pytree(point)
        direction = 1e-6 * np.random.default_rng(5).normal(size=flat.shape)
        change = value(*unravel(flat + direction)) - value(*unravel(flat - direction))
        slope = jax.flatten_util.ravel_pytree(gradient(point))[0] @ direction
        np.testing.assert_allclose(slope, change / 2, rtol=1e-4)


def test_a_traced_value_outside_the_fields_is_refused():
    def likelihood(rate):
        class Closed(Pendulum):
            def drift(self, t, x, u):
                return -rate * x

        return llf.log_likelihood(Closed(), data(1))

    with pytest.raises(TypeError, match="not one of the model's fields"):
        jax.grad(likelihood)(1.0)


def test_an_index_past_the_end_of_the_state_is_refused():
    class Slip(Pendulum):
        def drift(self, t, x, u):
            return jnp.array([x[1], -x[2]])

    with pytest.raises(ValueError, match="index 2 of an array of length 2"):
        llf.filter(Slip(), data(1))
