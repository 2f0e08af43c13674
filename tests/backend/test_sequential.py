"""Loops over large arrays, whose bodies get the hint too."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import llfjax as llf
from llfjax._backend import sequential
from llfjax._backend.kernel import kernel
from llfjax._base.backend import ALL

pytestmark = pytest.mark.skipif(not sequential.NEEDED, reason="this XLA keeps the hint")
LONG = np.random.default_rng(0).normal(size=(9000, 2))


def scanned(x, reverse=False):
    def step(total, row):
        return 0.9 * total + jnp.sin(row), (total, row, 1.5)

    return lax.scan(step, jnp.zeros(2), x, reverse=reverse)


def without_a_counter(x):
    """Each result of the body is computed, and they are the whole state."""
    step = lambda state: (jnp.sin(state[0]) + state[1], 2 * state[1])
    return lax.while_loop(lambda state: state[1] < 20, step, (x, jnp.ones(())))


def branching(x):
    return [lax.cond(flag, lambda: (x, x + 1), lambda: (x * x, -x)) for flag in x[0] > 0]


LOOPS = {
    "forward": scanned,
    "reverse": lambda x: scanned(x, reverse=True),
    "one row": lambda x: lax.scan(lambda total, row: (total + row, total), x, x[None]),
    "no row": lambda x: lax.scan(lambda total, row: (total + row, row), x, x[None][:0]),
    "nested": lambda x: lax.map(lambda scale: scanned(scale * x)[0], x[:3, 0]),
    "while": without_a_counter,
    "cond": branching,
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_gives_what_it_gives_in_plain_jax(name):
    lowered = jax.jit(lambda x: kernel(LOOPS[name], [x], ALL)).lower(LONG)
    assert lowered.as_text().count('xla_cpu_small_call = "true"') > 1
    both = (jax.tree.leaves(run(LONG)) for run in (lowered.compile(), jax.jit(LOOPS[name])))
    for found, expected in zip(*both, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-13, strict=True)


@pytest.mark.parametrize("batch", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_long_series_is_smoothed_as_on_the_plain_path(batch, plain_path):
    model = llf.models.Example3(initial_cov=0.01)
    ts = 0.1 * np.arange(3000)
    data = llf.simulate(model, ts, key=jax.random.key(0), paths=16 if batch else None).data
    fast = llf.smooth(model, data)
    with plain_path():
        plain = llf.smooth(model, data)
    np.testing.assert_allclose(fast.mean, plain.mean, atol=1e-8)
    np.testing.assert_allclose(fast.cov, plain.cov, atol=1e-8)


COMPILED = """
import sys
import jax
import numpy as np
jax.config.update("jax_enable_x64", True)
import llfjax as llf
from benchmarks import lorenz_96
from llfjax._backend import sequential

sequential.NEEDED = sys.argv[2] == "with"
if sys.argv[1] == "ensemble":
    model, data = llf.models.Lorenz96(size=1000, stride=1), llf.Data([0, 0.1], np.ones((2, 1000)))
    method = llf.Ensemble(20, key=jax.random.key(0), localization=lorenz_96.localization(1000))
else:
    model, method = llf.models.LinearSDE(np.eye(7, k=1) - np.eye(7)), llf.HighOrderLL()
    data = llf.Data(np.arange(2000.0), np.ones((2000, 7)))
jax.jit(lambda *args: llf.filter(*args, method=method)).lower(model, data).compile()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="one core")
@pytest.mark.parametrize("case", ["long", "ensemble"])
def test_xla_keeps_the_hint_and_would_otherwise_drop_it(case):
    logging = {"TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "thunk_emitter=3", "XLA_FLAGS": ""}

    def dropped(trick):
        command = [sys.executable, "-c", COMPILED, case, trick]
        options = {"cwd": Path(__file__).parents[2], "env": os.environ | logging, "timeout": 300}
        done = subprocess.run(command, capture_output=True, text=True, check=True, **options)
        return done.stderr.count("executes independent kernels concurrently")

    assert dropped("with") == 0 < dropped("without")
