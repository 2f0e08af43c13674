"""From a verb's call to its compiled program, for one series or a batch on any devices."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import PartitionSpec

from llfjax._core.arrays import is_traced
from llfjax._core.data import Data, check_data, relabelled
from llfjax._core.frozen import Frozen
from llfjax._core.model import Model
from llfjax._engine.derivatives import differentiable
from llfjax._inference.checks import check_model_values, raise_failure, raise_if_malformed
from llfjax._inference.sweep import Report
from llfjax._propagation.methods import Method, check_method

# A batch is worth threads from this many rows on, in this many pieces for each core. Small pieces
# let the other cores go on while one is held by a slow series.
_THREADED_ROWS = 2000
_PIECES = 4


class Program(NamedTuple):
    """`values, report = function(method, model, data)` for one series."""

    function: Callable[[Method, Frozen, Data], tuple[Any, Report]]
    scalar: bool = False


def launch(
    program: Program, model: Model, data: Data, method: Method, *, throw: bool
) -> tuple[Any, Report]:
    """Run a program. Where the values are known, a malformed call raises, and with `throw` so
    does a failure."""
    frozen = Frozen.of(model)
    check_data(data)
    check_method(method)
    data = relabelled(data, None)
    if is_traced((frozen, data)):
        return _compiled(program, method, frozen, data)
    # Later calls skip this, because the program finds the same faults and costs nothing more.
    if not (checked := _checked(frozen.skeleton, data.ys.shape, data.ys.dtype)):
        with jax.core.eval_context():
            check_model_values(frozen, data)
        checked.append(True)
    values, report = _on_all_cores(functools.partial(_compiled, program, method, frozen), data)
    if not is_traced(report):
        raise_if_malformed(frozen, data, report)
        if throw:
            raise_failure(data, report)
    return values, report


@functools.lru_cache(maxsize=1024)
def _checked(*_signature: Any) -> list[bool]:
    return []


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(program: Program, method: Method, model: Frozen, data: Data) -> tuple[Any, Report]:
    function = functools.partial(program.function, method)
    run: Any = functools.partial(differentiable, function, scalar=program.scalar)
    if not data.is_batch:
        return run(model, data)
    for _ in data.ys.shape[:-2]:
        run = jax.vmap(run, (None, 0))
    mesh = jax.typeof(data.ys).sharding.mesh
    if mesh.size > 1 and not mesh.manual_axes and len(data.ys) % mesh.size == 0:
        # Each device runs its own loops, with no agreement on when to stop.
        series = PartitionSpec(mesh.axis_names)
        specs = {"in_specs": (PartitionSpec(), series), "out_specs": series}
        run = jax.shard_map(run, mesh=mesh, check_vma=False, **specs)
    return run(model, data)


def _on_all_cores(run: Callable[[Data], Any], data: Data) -> Any:
    """A kernel keeps to one core of a CPU, so a batch is divided among threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (
        not data.is_batch
        or min(len(data.ys), cores or 1) < 2
        or data.ts.size < _THREADED_ROWS
        or not isinstance(data.ys, jax.Array)
        or [device.platform for device in data.ys.devices()] != ["cpu"]
        or is_traced(jax.lax.iota(np.int32, 1))
    ):
        return run(data)
    count, host = len(data.ys), jax.tree.map(np.asarray, data)
    size = -(-count // (_PIECES * (cores or 1)))
    x64 = jax.config.jax_enable_x64

    def piece(start: int) -> Any:
        # The last piece overlaps the one before it, so that all have one shape and one program.
        overlap = max(start + size - count, 0)
        with jax.enable_x64(x64):
            results = run(jax.tree.map(lambda a: a[start - overlap : start + size], host))
        return jax.tree.map(lambda result: np.asarray(result)[overlap:], results)

    starts = range(0, count, size)
    compiled = _checked(run.args[:2], run.args[2].skeleton, host.ys[:size].shape, x64)  # type: ignore[attr-defined]
    # The first call compiles, which two threads must not both do.
    first = [] if compiled else [piece(0)]
    compiled[:] = [True]
    with ThreadPoolExecutor(cores) as pool:
        pieces = [*first, *pool.map(piece, starts[len(first) :])]
    return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), *pieces))
