"""A traced program that is laid out for its device only when it is lowered.

By then every `vmap` around it is known. Where it can, each device gets the `lanes` side by side.
Otherwise an accelerator gets the program as it is, vectorized. A CPU then gets one compiled
function if possible, and takes the lanes in turn, so that each runs only the steps that it needs.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array

from llfjax._backend import fusion, pieces, sequential
from llfjax._backend.lanes.layout import Levels, side_by_side
from llfjax._backend.lanes.segments import Unsuited
from llfjax._backend.rewriting import expanded, pruned
from llfjax._base import backend
from llfjax._base.traces.measures import largest

# Off the fast path, lanes share the cost of dispatch in groups whose arguments and largest
# arrays stay near the size of a cache.
_GROUP_NUMBERS = 2**16
_GROUP_LANES = 32

_kernel_p = Primitive("llfjax_kernel")
_kernel_p.multiple_results = True


def kernel(program: Callable[..., Any], args: Sequence[Array], tricks: backend.Tricks) -> Any:
    """`program(*args)`, without derivatives."""
    traced, shapes = jax.make_jaxpr(program, return_shape=True)(*args)
    results = _kernel_p.bind(*args, traced=expanded(traced), levels=(), tricks=tricks)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*args: Array, **params: Any) -> Any:
    with backend.without_debugging():
        return jax.jit(functools.partial(_kernel_p.bind, **params))(*args)


def _shapes(*args: Any, traced: ClosedJaxpr, levels: Levels, **_: Any) -> tuple[list[Any], Any]:
    shapes = [arg.shape for arg in args]
    lanes: tuple[int, ...] = ()
    for mapped in reversed(levels):
        lanes += (shapes[mapped.index(True)][0],)
        shapes = [shape[1:] if has else shape for shape, has in zip(shapes, mapped, strict=True)]
    results = [jax.core.ShapedArray(lanes + out.shape, out.dtype) for out in traced.out_avals]
    return results, traced.effects


def _batch(args: Any, axes: Any, *, levels: Levels, **params: Any) -> tuple[Any, list[int]]:
    args = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(args, axes, strict=True)]
    mapped = tuple(axis is not None for axis in axes)
    results = _kernel_p.bind(*args, levels=(*levels, mapped), **params)
    return results, [0] * len(results)


def _vectorized(*args: Array, traced: ClosedJaxpr, levels: Levels, **_: Any) -> Any:
    function = jaxpr_as_fun(traced)
    for mapped in levels:
        function = jax.vmap(function, [0 if has else None for has in mapped])
    return function(*args)


def _in_turn(function: Callable, mapped: tuple[bool, ...], group: int) -> Callable:
    def run(*args: Array) -> Any:
        def lane(own: list[Any]) -> Any:
            return function(*(s if o is None else o for o, s in zip(own, args, strict=True)))

        own = [arg if has else None for arg, has in zip(args, mapped, strict=True)]
        lanes = len(args[mapped.index(True)])
        if group == 1 or lanes < 2:
            return jax.lax.map(lane, own)
        # Equal groups, filled up with copies: a smaller last group would be compiled again.
        groups = -(-lanes // group)
        size = -(-lanes // groups)

        def grouped(arg: Array) -> Array:
            return jnp.concatenate([arg, arg[: groups * size - lanes]]).reshape(
                groups, size, *arg.shape[1:]
            )

        results = jax.lax.map(jax.vmap(lane), jax.tree.map(grouped, own))
        return [r.reshape(groups * size, *r.shape[2:])[:lanes] for r in results]

    return run


def _for_cpu(*args: Array, traced: ClosedJaxpr, levels: Levels, tricks: backend.Tricks) -> Any:
    traced = pieces.at_default_precision(traced) if "pieces" in tricks else traced
    if "parts" in tricks and "hint" not in tricks:
        traced = sequential.where_marked(traced)
    fused = fusion.fusible(traced, tricks) if "hint" in tricks else None
    function = functools.partial(fusion.as_one_function, fused) if fused else jaxpr_as_fun(traced)
    group = 1 if fused else min(_GROUP_LANES, max(1, _GROUP_NUMBERS // largest(traced.jaxpr)))
    for mapped in levels:
        function, group = _in_turn(function, mapped, group), 1
    if not fused and {"hint", "parts"} <= tricks:
        whole = jax.make_jaxpr(function)(*args) if levels else traced
        function = jaxpr_as_fun(fusion.fused_in_parts(whole, tricks))
    return function(*args)


def _laid_out(
    accelerator: bool, *args: Array, traced: ClosedJaxpr, levels: Levels, tricks: backend.Tricks
) -> Any:
    accelerator = accelerator or backend.ACCELERATOR in tricks
    usual = functools.partial(_vectorized if accelerator else _for_cpu, tricks=tricks)
    traced = pruned(traced) if "prune" in tricks else traced
    if levels and {"hint", "lanes"} <= tricks:
        with contextlib.suppress(Unsuited):
            often = backend.OFTEN in tricks
            return side_by_side(args, traced, levels, usual, accelerator=accelerator, often=often)
    return usual(*args, traced=traced, levels=levels)


def _lower(accelerator: bool, context: Any, *args: Any, **params: Any) -> Any:
    layout: Callable = functools.partial(_laid_out, accelerator)
    # Where the compiler itself divides arrays among devices, it needs to see the lanes.
    if getattr(context.module_context.axis_context, "num_devices", 1) > 1:
        layout = _vectorized
    return mlir.lower_fun(layout, multiple_results=True)(context, *args, **params)


_kernel_p.def_impl(_evaluate)
_kernel_p.def_effectful_abstract_eval(_shapes)
batching.primitive_batchers[_kernel_p] = _batch
mlir.register_lowering(_kernel_p, functools.partial(_lower, True))
mlir.register_lowering(_kernel_p, functools.partial(_lower, False), platform="cpu")
