"""The explicit step: Tsitouras's pair of orders 5 and 4 (2011)."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

Rates = Callable[[Array, Array], Array]

# The longest stable step, times the fastest rate of decay, with some room.
STABLE_STEP = 3.0

_NODES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
# fmt: off
_STAGES = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
     -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
     2.324710524099774),
)
_ERROR = (-0.001780011052225777, -0.0008164344596567469, 0.007880878010261995,
          -0.1447110071732629, 0.5823571654525552, -0.45808210592918697, 0.015151515151515152)
# fmt: on


class Trial(NamedTuple):
    """A step that the controller has yet to judge."""

    vector: Float[Array, " n"]
    rate: Float[Array, " n"]
    error: Float[Array, " n"]
    # From an explicit step: a small change of the vector, and the change that it makes to a step.
    # Their ratio shows how near the step is to its limit of stability.
    probe: tuple[Float[Array, " n"], Float[Array, " n"]] | None


def explicit_step(
    rates: Rates, position: Array, fraction: Array, step: Array, vector: Array, rate: Array
) -> Trial:
    """Advance by the time `step`, which is a `fraction` of the interval, from a known rate."""
    points, slopes = [vector], [rate]
    for node, weights in zip(_NODES, _STAGES, strict=True):
        points.append(vector + step * _combine(weights, slopes))
        slopes.append(rates(position + node * fraction, points[-1]))
    probe = (points[-1] - points[-2], step * (slopes[-1] - slopes[-2]))
    return Trial(points[-1], slopes[-1], step * _combine(_ERROR, slopes), probe)


def _combine(weights: tuple[float, ...], slopes: list[Array]) -> Array:
    first, *rest = (weight * slope for weight, slope in zip(weights, slopes, strict=True))
    return sum(rest, start=first)
