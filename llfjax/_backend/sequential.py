"""Keeping a loop over large arrays as one compiled function.

From JAX 0.12.2 on, XLA drops the hint on several cores if a loop, a branch or a call under it has
two independent operations that each touch 256 KiB. Reading a row of each of two long arrays is
enough. So such a body gets the hint too, and then counts as one operation.
"""

import functools
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from llfjax._backend.rewriting import Rewriter, calling, marked
from llfjax._base.traces.measures import inner_programs
from llfjax._base.traces.primitives import SEQUENTIAL, is_marked, scan_counts

HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}
NEEDED = jax.__version_info__ >= (0, 12, 2)
# One operation may touch several arrays.
_LARGE_BYTES = 2**16


def throughout(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, in which XLA finds nothing to run concurrently."""
    return Rewriter(_in_sequence)(traced) if NEEDED else traced


def where_marked(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, with each of its `SEQUENTIAL` scans as one function."""

    def rule(equation: Any, rewrite: Rewriter) -> Any:
        if equation.primitive.name == "scan" and is_marked(equation, SEQUENTIAL):
            return _in_sequence(equation, Rewriter(_in_sequence))
        return rewrite.inside(equation)

    return Rewriter(rule)(traced) if NEEDED else traced


def _in_sequence(equation: Any, rewrite: Rewriter) -> Any:
    name = equation.primitive.name
    if _largest_array(equation) < _LARGE_BYTES:
        return equation
    if name == "scan":
        # The whole loop too, for where XLA divides an operation beside it among threads.
        loop = calling(equation, functools.partial(_as_while, equation))
        return loop.replace(params={"call_jaxpr": _one_call(rewrite(loop.params["call_jaxpr"]))})
    equation = rewrite.inside(equation)
    params = dict(equation.params)
    if name == "while":
        params["body_jaxpr"] = _one_call(params["body_jaxpr"])
    elif name == "cond":
        params["branches"] = tuple(map(_one_call, params["branches"]))
    elif _is_kept(equation):
        return marked(equation, **HINT)
    return equation.replace(params=params)


def _is_kept(equation: Any) -> bool:
    """Whether this is a loop, a branch or a call that XLA does not inline."""
    name = equation.primitive.name
    return name in ("scan", "while", "cond") or (name == "jit" and bool(equation.ctx.xla_metadata))


def _largest_array(equation: Any) -> int:
    """In bytes, of those that enter or leave what is kept, at any depth. Others may be fused."""
    avals = [var.aval for var in (*equation.invars, *equation.outvars) if _is_kept(equation)]
    inner = map(_largest_inside, inner_programs(equation))
    return max([0, *inner, *(aval.size * aval.dtype.itemsize for aval in avals)])


@functools.lru_cache(maxsize=1024)
def _largest_inside(jaxpr: Any) -> int:
    return max(map(_largest_array, jaxpr.eqns), default=0)


def _one_call(program: ClosedJaxpr) -> ClosedJaxpr:
    """The program as one call with the hint.

    The call gives its results in reverse order. If they were a loop's state as it stands, XLA would
    take the call's arguments for the next state, and compile a loop that changes nothing.
    """
    call = jax.jit(lambda *args: jaxpr_as_fun(program)(*args)[::-1])
    traced = jax.make_jaxpr(lambda *args: call(*args)[::-1])(*program.in_avals)
    return Rewriter(lambda equation, _: marked(equation, **HINT))(traced)


def _as_while(scan: Any, *args: Array) -> list[Array]:
    """A `scan` with the reading and writing of its rows inside the body."""
    params = scan.params
    fixed, carried = scan_counts(params)
    length, xs = params["length"], args[fixed + carried :]
    along: Any = {"axis": 0, "allow_negative_indices": False}

    def step(state: Any) -> Any:
        count, carry, ys = state
        at = length - 1 - count if params["reverse"] else count
        row = [lax.dynamic_index_in_dim(x, at, keepdims=False, **along) for x in xs]
        found = jaxpr_as_fun(params["jaxpr"])(*args[:fixed], *carry, *row)
        pairs = zip(ys, found[carried:], strict=True)
        ys = [lax.dynamic_update_index_in_dim(*pair, at, **along) for pair in pairs]
        return count + 1, found[:carried], ys

    ys = [lax.empty(var.aval.shape, var.aval.dtype) for var in scan.outvars[carried:]]
    state = (0, list(args[fixed : fixed + carried]), ys)
    _, carry, ys = lax.while_loop(lambda state: state[0] < length, step, state) if length else state
    return [*carry, *ys]
