import os

import jax
import pytest

# The tests compile hundreds of programs and run each on a few rows, so LLVM is asked to hurry.
# XLA's own passes run in full, and the docs and notebooks run with everything on.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get("XLA_FLAGS", "")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float32():
    """Run the test in JAX's default single precision."""
    with jax.enable_x64(False):
        yield
