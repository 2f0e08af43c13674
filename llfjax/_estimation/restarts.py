"""Further searches from starts scattered about the user's, against local maxima."""

import numpy as np

from llfjax._estimation.chart import Chart, magnitudes
from llfjax._estimation.lbfgs import first_round, minimize
from llfjax._estimation.objective import Objective, Point
from llfjax._estimation.record import Outcome, Record, Stop

_USUAL = 8
# Observations times parameters, below which a search costs little beside its compilation.
_CHEAP = 1000
# The standard deviation of the logarithm of a parameter's change.
_SCATTER = 0.6


def _usual_count(objective: Objective, start: Point, outcome: Outcome) -> int:
    """How many restarts to make unasked: some, if the problem is small and the start was far."""
    size = len(start.x)
    far = start.loss - outcome.point.loss > objective.observations
    return _USUAL if far and size > 2 and size * objective.observations <= _CHEAP else 0


def restart(
    objective: Objective, start: Point, count: int | None, record: Record, outcome: Outcome
) -> Outcome:
    """The best of `outcome` and `count` more searches. A better maximum counts as one step."""
    generator = np.random.default_rng(0)
    chart = Chart.around(start.x, objective)
    sizes = np.minimum(magnitudes(start.x, objective), chart.fold)
    for attempt in range(_usual_count(objective, start, outcome) if count is None else count):
        # In opposite pairs: if one leads away from a better basin, the other leads towards it.
        if attempt % 2 == 0:
            draw = _SCATTER * generator.standard_normal(len(sizes))
        else:
            draw = -draw
        scaled = np.where(start.x == 0, draw, np.expm1(draw) * np.sign(start.x))
        point = objective(chart.place(sizes * np.where(sizes < chart.fold, scaled, draw))[0])
        if not point.ok or not record.steps_left:
            continue
        # Most attempts lead to a known or a lower maximum, which their first round shows.
        aside = Record(point, record.max_steps)
        point = first_round(objective, point, aside)
        if point.loss < outcome.point.loss - max(0.01, objective.noise(point)):
            other = minimize(objective, point, aside)
            if other.stop is Stop.converged:
                outcome = other
                record.add(other.point)
    return outcome
