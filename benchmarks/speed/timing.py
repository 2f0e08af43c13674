"""Compiling and timing."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_ROUNDS = (3, 200)
_SECONDS = 2.0


class Compiled(NamedTuple):
    """A call that is ready to be timed."""

    call: Callable[[], Any]
    # Tracing and compiling together.
    seconds: float = 0.0
    # XLA's count of the memory that a call needs besides its arguments.
    megabytes: float = float("nan")


def compiled(function: Callable[..., Any], *args: Any) -> Compiled:
    """Compile a function for these arguments."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    seconds, memory = time.perf_counter() - start, program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return Compiled(lambda *other: program(*(other or args)), seconds, size / 1e6)


def medians(*calls: Callable[[], Any]) -> list[float]:
    """The median time of each call in milliseconds.

    They take turns, so that a change in the machine's speed falls on all alike. In a turn a quick
    call runs several times, so that it is not timed only on caches that another has emptied.
    """
    times: list[list[float]] = [[] for _ in calls]
    begun = time.perf_counter()
    for turn in range(_ROUNDS[1]):
        for call, own in zip(calls, times, strict=True):
            first = time.perf_counter()
            while (start := time.perf_counter()) - first < 0.02:
                jax.block_until_ready(call())
                own.append(1e3 * (time.perf_counter() - start))
        if turn + 1 >= _ROUNDS[0] and time.perf_counter() - begun > _SECONDS:
            break
    return [statistics.median(own) for own in times]
