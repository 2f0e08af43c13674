"""Each operation that the fast path takes for safe compiles, also in lanes."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
from jax._src.lax import lax as internal
from llfjax._backend.fusion import INLINE, as_one_function
from llfjax._backend.lanes.across import across

jax.config.update("jax_enable_x64", True)
others = {
    "add_any": jax._src.ad_util.add_jaxvals,
    "clamp": lambda a, b: jax.lax.clamp(a, a * b, b),
    "convert_element_type": lambda a: a.astype(int),
    "integer_pow": lambda a: a**5,
    "le_to": internal.le_to_p.bind,
    "lt_to": internal.lt_to_p.bind,
    "select_n": lambda a, b: jax.lax.select(a > b, a, b),
    "and": lambda a, b: (a > 0.5) & (b > 0.5),
    "or": lambda a, b: (a > 0.5) | (b > 0.5),
    "xor": lambda a, b: (a > 0.5) ^ (b > 0.5),
    "not": lambda a: ~(a > 0.5),
}
for dtype in (np.float64, np.float32):
    args = np.random.default_rng(0).uniform(0.1, 0.9, (2, 16)).astype(dtype)
    functions = {}
    for name in sorted(INLINE):
        # A primitive of a later JAX may be absent.
        if (own := others.get(name) or getattr(jax.lax, name, None)) is not None:
            try:
                jax.eval_shape(own, args[0, 0])
                functions[name] = lambda a, b, own=own: own(a)
            except (TypeError, AssertionError):
                functions[name] = own
    every = lambda a, b: [own(a, b).astype(dtype) for own in functions.values()]
    in_lanes = lambda *both: across(every, both, [dtype] * len(functions))[0]
    traced = jax.make_jaxpr(in_lanes)(*args)
    found = jax.jit(lambda *both: as_one_function(traced, *both))(*args)
    for name, *pair in zip(functions, found, jax.jit(jax.vmap(every))(*args)):
        np.testing.assert_allclose(*pair, rtol=1e-5, err_msg=name)
print(len(functions))
"""


@pytest.mark.slow
def test_every_safe_operation_compiles_in_lanes():
    # XLA aborts the process at one that it cannot compile there.
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    assert int(done.stdout) > 55
