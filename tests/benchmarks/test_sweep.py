from benchmarks.sweep.__main__ import judge
from benchmarks.sweep.draws import draw


def test_a_variance_that_swells_by_fourteen_decades_ends_where_radau_does():
    assert 0 < judge(draw(0, 62)).error < 1
