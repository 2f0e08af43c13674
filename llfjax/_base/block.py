"""The small functions of which a filter's loops are made."""

import functools
from typing import Any

from llfjax._base import backend
from llfjax._base.backend import Function
from llfjax._base.traces.primitives import BLOCK

# Past so many operations on single numbers, loops over arrays compile sooner and run as fast.
# Mapped over thousands of particles they do not, because only single numbers are vectorized.
_MOST_OPERATIONS, _MOST_FOR_PARTICLES = 500, 2500


def particle_block(function: Function) -> Function:
    """A `block` that is mapped over particles, and may be longer."""
    return block(function, _MOST_FOR_PARTICLES)


@functools.cache
def block(function: Function, most: int = _MOST_OPERATIONS) -> Function:
    """Jit a function of pytrees of arrays. The fast path unrolls it, and fuses nothing across it.

    It is traced once for each shape, so it must hold no loop of `llfjax._base.autodiff.loop`. It
    must not give the whole state of a loop around it, which XLA would then compile wrongly.
    """

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        if "unroll" not in backend.tricks():
            return function(*args)
        return backend.load("unroll").unrolled(function, most, *args)

    run.__name__ = BLOCK + function.__name__
    return backend.jit(run)  # type: ignore[return-value]
