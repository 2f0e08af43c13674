import jax
import pytest


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    """Run the test in each precision. The value picks one of two tolerances, float64's first."""
    double = request.param == "float64"
    with jax.enable_x64(double):
        yield lambda in_float64, in_float32: in_float64 if double else in_float32
