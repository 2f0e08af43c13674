import pytest

from benchmarks.sweep.__main__ import judge
from benchmarks.sweep.draws import draw


@pytest.mark.parametrize("case", [62, 923], ids=["contracting", "turning"])
@pytest.mark.slow
def test_a_variance_that_swells_and_shrinks_ends_where_radau_does(case):
    assert 0 < judge(draw(0, case)).error < 1
