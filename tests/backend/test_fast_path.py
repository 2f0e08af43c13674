"""The filter as one kernel, in parts, and on the plain path."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import llfjax as llf
from llfjax import models

ROOT = Path(__file__).parents[2]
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
    hinted = len(re.findall(r'call @hinted.*xla_cpu_small_call = "true"', lowered.as_text()))
    return lowered.compile()(*args), hinted


def data(sensors):
    return llf.Data(TS, np.random.default_rng(4).normal(size=(len(TS), sensors)))


@pytest.mark.parametrize(
    ("model", "sensors"),
    [
        (Pendulum(), 1),
        pytest.param(models.Lorenz96(size=9, stride=3), 3, marks=pytest.mark.slow),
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


@pytest.mark.slow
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


RADIAL = np.random.default_rng(6).normal(size=(4000, 2))
GRID = np.linspace(-9, 9, 66_000)


class Radial(Pendulum):
    def drift(self, t, x, u):
        return (
            Pendulum.drift(self, t, x, u) + 1e-4 * jnp.exp(-((x[None] - RADIAL) ** 2).sum(1)).sum()
        )


class Tabulated(Pendulum):
    def drift(self, t, x, u):
        return jnp.array([x[1], -jnp.interp(x[0], GRID, self.damping * np.sin(GRID))])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (Radial(), data(1)),
        pytest.param(Tabulated(), data(1), marks=pytest.mark.slow),
        pytest.param(
            models.Lorenz96(size=300, stride=100),
            llf.Data([0, 0.02], np.ones((2, 3))),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["radial", "table", "300 states"],
)
def test_operations_large_enough_for_threads_give_what_the_plain_path_gives(
    model, rows, plain_path
):
    fast, _ = run(llf.log_likelihood, model, rows)
    with plain_path():
        np.testing.assert_allclose(fast, llf.log_likelihood(model, rows), rtol=1e-10)


@pytest.mark.slow
def test_the_paths_of_a_long_series_are_those_of_the_plain_path(plain_path):
    model, ts = models.OrnsteinUhlenbeck(), np.arange(9000.0)
    draw = lambda data: llf.sample_paths(model, data, 3, key=jax.random.key(0))
    fast = jax.jit(draw)(llf.Data(ts, np.sin(ts)))
    with plain_path():
        plain = draw(llf.Data(ts, np.sin(ts)))
    np.testing.assert_allclose(fast.states, plain.states, atol=1e-9)


def test_a_plain_call_goes_on_if_the_fast_path_does_not_compile(monkeypatch, caplog):
    def refuse(*args):
        raise jax.errors.JaxRuntimeError("INTERNAL: Failed to materialize symbols")

    class Unseen(Pendulum):
        def observation_cov(self, t, x, u):
            return 0.0625

    monkeypatch.setattr("llfjax._backend.fusion.as_one_function", refuse)
    value = llf.log_likelihood(Unseen(), data(1))
    assert llf.log_likelihood(Unseen(), data(1)) == value
    assert [record.getMessage().count("materialize") for record in caplog.records] == [1]
    monkeypatch.setenv("LLFJAX_FAST_PATH", "0")
    assert llf.log_likelihood(Unseen(), data(1)) == value > -np.inf


WITHOUT_TRICKS = """
import sys
import jax
jax.__version__ = sys.argv[1]
import llfjax as llf
model, data = llf.models.OrnsteinUhlenbeck(), llf.Data([0.0, 1.0], [0.3, 0.1])
traced = jax.jit(jax.grad(lambda model: llf.filter(model, data).mean.sum())).trace(model)
assert "llfjax_" not in str(traced.jaxpr) and "small_call" not in traced.lower().as_text()
result = llf.filter(model, data)
assert not [name for name in sys.modules if name.startswith("llfjax._backend")]
print(result.program, result.log_likelihood, sep="\\n")
"""


@pytest.mark.slow
@pytest.mark.parametrize("lacks", ["a tested JAX", "the folder"])
def test_the_package_works_without_any_trick(lacks, tmp_path):
    untested = lacks == "a tested JAX"
    left_out = shutil.ignore_patterns("__pycache__", *["_backend"] * (not untested))
    shutil.copytree(ROOT / "llfjax", tmp_path / "llfjax", ignore=left_out)
    command = [sys.executable, "-c", WITHOUT_TRICKS, "0.99.0" if untested else jax.__version__]
    done = subprocess.run(command, cwd=tmp_path, timeout=300, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("not been tested on JAX 0.99.0") == untested
    program, value = done.stdout.splitlines()
    assert program.endswith("plain JAX")
    expected = llf.log_likelihood(models.OrnsteinUhlenbeck(), llf.Data([0.0, 1.0], [0.3, 0.1]))
    np.testing.assert_allclose(float(value), expected, rtol=1e-5)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="this XLA needs the hint")
def test_without_tricks_xla_compiles_the_pass_over_rows_as_one_function(plain_path):
    with plain_path():
        lowered = jax.jit(lambda *args: llf.log_likelihood(*args)).lower(Pendulum(), data(1))
    # The tests' own flags leave that pass out.
    text = lowered.compile({"xla_disable_hlo_passes": "none"}).as_text()
    entry = text[text.index("ENTRY") :]
    assert "xla_cpu_small_call" in entry and " while(" not in entry


def test_only_the_fast_path_names_what_is_not_stable_in_jax():
    # The types of a jaxpr are documented in `jax.extend.core`, and reading one is no trick.
    unstable = re.compile(r"\bjax\.(_src|extend(?!\.core import)|interpreters|experimental)")
    files = [
        path for path in (ROOT / "llfjax").rglob("*.py") if "_backend" not in path.parts[-3:-1]
    ]
    assert len(files) > 50
    assert [path for path in files if unstable.search(path.read_text("utf-8"))] == []


def test_an_index_past_the_end_of_the_state_is_refused():
    class Slip(Pendulum):
        def drift(self, t, x, u):
            return jnp.array([x[1], -x[2]])

    with pytest.raises(ValueError, match="index 2 of an array of length 2"):
        llf.filter(Slip(), data(1))
