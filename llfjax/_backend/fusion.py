"""The fast path on a CPU: a whole program, loops included, as one compiled function.

XLA otherwise dispatches each operation of each step, which costs more than the arithmetic of a
small model. The hint that prevents it fails to compile around anything that XLA hands to a
library, and under a caller's `jit` that failure cannot be caught. So only what is known to be safe
is hinted: the whole program if possible, and otherwise each loop and block of it that is.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from llfjax._backend import pieces, sequential
from llfjax._backend.parallel import may_be_divided
from llfjax._backend.rewriting import Rewriter, calling, marked
from llfjax._base.backend import Tricks
from llfjax._base.traces.measures import inner_programs, operations
from llfjax._base.traces.primitives import (
    BLOCK,
    CALLS,
    ELEMENTWISE,
    MOVES,
    REDUCTIONS,
    UNLIKELY,
    applies_function,
    is_marked,
)

# The time to compile one function grows much faster than its size.
_LARGEST_WHOLE, _LARGEST_PART = 2600, 1000
_LOOPS = frozenset({"while", "scan"})
# The operations on each element that need no library. These two do, from JAX 0.12 on.
INLINE = ELEMENTWISE - ({"digamma", "lgamma"} if jax.__version_info__ >= (0, 12) else set())
_SAFE = (
    CALLS
    | MOVES
    | INLINE
    | _LOOPS
    | {"cond", "iota", "dynamic_slice", "dynamic_update_slice", "gather", "bitcast_convert_type"}
    | {"custom_linear_solve", "empty", "empty2", "name", "optimization_barrier", "custom_jvp_call"}
)


def fusible(traced: ClosedJaxpr, tricks: Tricks) -> ClosedJaxpr | None:
    """The same program in a form that `as_one_function` can take, or `None` in doubt."""
    numeric = all(getattr(aval.dtype, "kind", "?") in "fiub" for aval in traced.in_avals)
    if not numeric or operations(traced.jaxpr) > _LARGEST_WHOLE:
        return None
    try:
        safe = Rewriter(functools.partial(_safe, tricks))(traced)
    except pieces.Unsafe:
        return None
    return None if fails_if_divided(safe.jaxpr) else safe


def fused_in_parts(traced: ClosedJaxpr, tricks: Tricks) -> ClosedJaxpr:
    """The same program, with each of its largest safe loops and blocks as one function. A loop that
    most series never enter is left to XLA, which compiles it sooner that way."""
    whole = Rewriter(functools.partial(_safe, tricks))

    def part(equation: Any, rewrite: Rewriter) -> Any:
        if _is_unlikely(equation):
            return equation
        small = sum(map(operations, inner_programs(equation))) <= _LARGEST_PART
        if (
            small
            and not _holds_unlikely(equation)
            and (equation.primitive.name in _LOOPS or _is_block(equation))
        ):
            with contextlib.suppress(pieces.Unsafe):
                safe = _safe(tricks, equation, whole, fenced=False)
                if not any(map(fails_if_divided, inner_programs(safe))):
                    return _hinted(safe)
        equation = rewrite.inside(equation)
        return _fenced(tricks, equation) if _is_block(equation) else equation

    return Rewriter(part)(traced)


def as_one_function(traced: ClosedJaxpr, *args: Array) -> Any:
    """Call a `fusible` program with the hint."""
    function = jaxpr_as_fun(sequential.throughout(traced))

    def hinted(*filled: Array) -> Any:
        remaining = iter(filled)
        results = function(*(next(remaining) if a.size else jnp.zeros_like(a) for a in args))
        # XLA aborts the process if optimizing leaves an argument of the function unused, so they
        # all go into one more result. The hint lands on whatever produced a result, so the
        # copies see to it that none is an argument passed through.
        used = sum(arg.ravel()[0].astype(float) for arg in filled)
        return jax.tree.map(jnp.copy, (results, used))

    # An argument that XLA sees to be constant would be copied into the function, and so be unused.
    filled = jax.lax.optimization_barrier([jnp.asarray(arg) for arg in args if arg.size])
    results = jax.jit(hinted)(*filled)
    return set_xla_metadata(results, **sequential.HINT)[0]


def fails_if_divided(jaxpr: Any) -> bool:
    """Whether this version of XLA might fail to compile the program as one function."""
    return jax.__version_info__ < (0, 12, 1) and may_be_divided(jaxpr)


def _is_unlikely(equation: Any) -> bool:
    """Whether this is a loop that most series never enter."""
    if equation.primitive.name != "while":
        return False
    return any(is_marked(own, UNLIKELY) for own in equation.params["cond_jaxpr"].eqns)


def _holds_unlikely(equation: Any) -> bool:
    inner = (own for program in inner_programs(equation) for own in program.eqns)
    return _is_unlikely(equation) or any(map(_holds_unlikely, inner))


def _is_block(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(BLOCK)


def _safe(tricks: Tricks, equation: Any, rewrite: Rewriter, *, fenced: bool = True) -> Any:
    name, shapes = equation.primitive.name, [var.aval for var in equation.invars]
    kinds = {getattr(var.aval.dtype, "kind", "") for var in (*equation.invars, *equation.outvars)}
    # A transposed barrier also holds the empty cotangents of integers, which have no kind.
    if equation.effects or not (kinds <= set("fiub") or name == "optimization_barrier"):
        raise pieces.Unsafe
    if name in _SAFE:
        equation = rewrite.inside(equation)
        return _fenced(tricks, equation) if fenced and _is_block(equation) else equation
    if name == "scatter" and not applies_function(equation):
        return calling(equation, pieces.window(shapes[1], equation.params))
    replacement: Callable | None
    if name == "dot_general":
        replacement = pieces.product(shapes[0], shapes[1], equation.params["dimension_numbers"])
    elif name in REDUCTIONS:
        replacement = pieces.reduction(equation.primitive, shapes[0], equation.params["axes"])
    else:
        raise pieces.Unsafe
    if replacement is None:
        return equation
    if "pieces" not in tricks:
        raise pieces.Unsafe
    dtype = equation.outvars[0].aval.dtype
    # A sum widens integers and counts booleans, so the result is cast back.
    block = jax.jit(lambda *args: replacement(*(arg.astype(dtype) for arg in args)).astype(dtype))
    call = jax.make_jaxpr(block)(*shapes).eqns[0]
    return _fenced(tricks, equation.replace(primitive=call.primitive, params=call.params))


def _hinted(equation: Any) -> Any:
    params = equation.primitive.get_bind_params(equation.params)
    alone = jax.make_jaxpr(functools.partial(equation.primitive.bind, **params))
    traced = alone(*(var.aval for var in equation.invars))
    return calling(equation, functools.partial(as_one_function, traced))


def _fenced(tricks: Tricks, call: Any) -> Any:
    """Keep XLA from fusing across a call. LLVM still inlines it.

    XLA's fusions have one result each, and compute again whatever they share. Left to grow over a
    whole step they do several times its work, and one that reads an array under two shapes can be
    given that array's own memory to write to, which silently gives wrong numbers.
    """
    return marked(call, inlineable="false") if "fences" in tricks else call
