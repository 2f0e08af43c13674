"""The fast path on a CPU: a whole program, loops included, as one compiled function.

XLA otherwise dispatches each operation of each step, which costs more than the arithmetic of a
small model. The hint that prevents it fails to compile around anything that XLA hands to a
library, and under a caller's `jit` that failure cannot be caught. So a program is hinted only if
all of it is known to be safe, after its products and sums are cut below the libraries' sizes.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array

from llfjax._engine import blocks
from llfjax._engine.primitives import CALLS, ELEMENTWISE, MOVES, REDUCTIONS
from llfjax._engine.unroll import BLOCK

# What is safe was found by trial, so it holds for these versions alone.
_TESTED_JAX = "0.10."
_SAFE = (
    CALLS
    | MOVES
    | ELEMENTWISE
    | {"while", "scan", "cond", "iota", "dynamic_slice", "dynamic_update_slice", "gather"}
    | {"custom_linear_solve", "empty", "name", "optimization_barrier"}
)


class _Unsafe(Exception):
    pass


def fusible(traced: ClosedJaxpr) -> ClosedJaxpr | None:
    """The same program in a form that can be one function, or `None` in doubt."""
    if traced.effects or not _enabled():
        return None
    try:
        return _rewrite(traced, {})
    except (_Unsafe, blocks.TooLarge):
        return None


def as_one_function(function: Callable, *args: Array) -> Any:
    """Call a `fusible` function with the hint."""

    def hinted(*filled: Array) -> Any:
        remaining = iter(filled)
        results = function(*(next(remaining) if a.size else jnp.zeros_like(a) for a in args))
        # XLA aborts the process if optimizing leaves an argument of the function unused, so one
        # element of each is returned. The hint lands on whatever produced a result, so the
        # copies see to it that none is an argument passed through.
        return jax.tree.map(jnp.copy, (results, [arg.ravel()[0] for arg in filled]))

    results = jax.jit(hinted)(*(arg for arg in args if arg.size))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]


def _enabled() -> bool:
    choice = os.environ.get("LLFJAX_FAST_PATH")
    return choice == "1" or (choice != "0" and jax.__version__.startswith(_TESTED_JAX))


def _rewrite(item: Any, done: dict[int, Any]) -> Any:
    """Rewrite the programs in a parameter of an equation, and leave other parameters alone."""
    if isinstance(item, tuple) and any(isinstance(part, ClosedJaxpr) for part in item):
        parts = [_rewrite(part, done) for part in item]
        return type(item)(*parts) if hasattr(item, "_fields") else tuple(parts)
    if not isinstance(item, ClosedJaxpr | Jaxpr):
        return item
    # Shared programs stay shared, so that each is lowered once.
    if id(item) not in done:
        if isinstance(item, ClosedJaxpr):
            done[id(item)] = item.replace(jaxpr=_rewrite(item.jaxpr, done))
        else:
            done[id(item)] = item.replace(eqns=[_safe(equation, done) for equation in item.eqns])
    return done[id(item)]


def _safe(equation: Any, done: dict[int, Any]) -> Any:
    name = equation.primitive.name
    shapes = [var.aval for var in equation.invars]
    if any(getattr(var.aval.dtype, "kind", "") not in tuple("fiub") for var in equation.outvars):
        raise _Unsafe
    if name in _SAFE:
        params = {key: _rewrite(value, done) for key, value in equation.params.items()}
        equation = equation.replace(params=params)
        return _apart(equation) if name == "jit" and params["name"].startswith(BLOCK) else equation
    replacement: Callable | None
    if name == "dot_general":
        replacement = blocks.product(*shapes, equation.params["dimension_numbers"])
    elif name in REDUCTIONS:
        replacement = blocks.reduction(equation.primitive, shapes[0], equation.params["axes"])
    else:
        raise _Unsafe
    if replacement is None:
        return equation
    dtype = equation.outvars[0].aval.dtype
    block = jax.jit(lambda *args: replacement(*(arg.astype(dtype) for arg in args)))
    call = jax.make_jaxpr(block)(*shapes).eqns[0]
    return _apart(equation.replace(primitive=call.primitive, params=call.params))


def _apart(call: Any) -> Any:
    """Keep XLA from fusing across a call. LLVM still inlines it.

    XLA's fusions have one result each, and compute again whatever they share. Left to grow over a
    whole step they do several times its work, and one that reads an array under two shapes can be
    given that array's own memory to write to, which silently gives wrong numbers.
    """
    with set_xla_metadata(inlineable="false"):
        marked = jax.make_jaxpr(jax.lax.neg)(1.0).eqns[0]
    return call.replace(ctx=marked.ctx)
