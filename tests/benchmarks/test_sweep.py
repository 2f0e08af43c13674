import pytest

from benchmarks.sweep.__main__ import AGREES, judge
from benchmarks.sweep.draws import draw


@pytest.mark.parametrize("case", [62, 923], ids=["contracting", "turning"])
@pytest.mark.slow
def test_a_variance_that_swells_and_shrinks_ends_where_radau_does(case):
    # The first needs more than the default budget, with which it is reported as a failure.
    assert judge(draw(0, case), max_steps=500_000).outcome == AGREES
