"""Products and sums in pieces that XLA compiles itself.

On a CPU, XLA hands a library the products of two matrices, but for the tiniest, and every
reduction of 4,096 numbers or more. It compiles the product of a matrix and a vector at any size.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from llfjax._backend.rewriting import Rewriter

# A larger product of up to this many terms is written as their sum, which XLA vectorizes.
_TERMS = 24
_ELEMENTS = 4096
# Past this much work in one operation, the library's speed outweighs the cost of dispatch.
_MOST_WORK = 40_000

_HIGHEST = (lax.Precision.HIGHEST,) * 2
_MERGES = {"reduce_sum": jnp.add, "reduce_max": jnp.maximum, "reduce_min": jnp.minimum}


class Unsafe(Exception):
    """The operation needs a library, or is better left to one."""


def at_default_precision(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The program without its requests for the highest precision, which are for accelerators.

    A CPU multiplies in full precision anyway. Asked to, JAX 0.12.2 takes the product of a matrix
    and a vector one term at a time, and up to ten times as long.
    """

    def rule(equation: Any, rewrite: Rewriter) -> Any:
        if equation.primitive.name == "dot_general" and equation.params["precision"] == _HIGHEST:
            return equation.replace(params=equation.params | {"precision": None})
        return rewrite.inside(equation)

    return Rewriter(rule)(traced)


def product(left: Any, right: Any, axes: Any) -> Callable[[Array, Array], Array] | None:
    """A replacement for `dot_general` on operands of these shapes, or `None` if it needs none."""
    (left_summed, right_summed), (left_batch, right_batch) = axes
    left_free = [i for i in range(left.ndim) if i not in (*left_summed, *left_batch)]
    right_free = [i for i in range(right.ndim) if i not in (*right_summed, *right_batch)]
    batch, rows, inner = ([left.shape[i] for i in g] for g in (left_batch, left_free, left_summed))
    columns = [right.shape[i] for i in right_free]
    b, m, k, n = map(math.prod, (batch, rows, inner, columns))
    if b * m * k * n > _MOST_WORK and (batch or min(m, n) > 1):
        raise Unsafe
    if not batch and {left.ndim, right.ndim} == {1, 2} and m * n > 1 and len(inner) == 1:
        return None

    def replacement(x: Array, y: Array) -> Array:
        x = x.transpose(*left_batch, *left_free, *left_summed).reshape(b, m, k)
        y = y.transpose(*right_batch, *right_summed, *right_free).reshape(b, k, n)
        return _batched(x, y).reshape((*batch, *rows, *columns))

    return replacement


def _batched(x: Array, y: Array) -> Array:
    (b, m, k), n = x.shape, y.shape[2]
    if b * m * k * n < _ELEMENTS:
        return (x[:, :, :, None] * y[:, None, :, :]).sum(2)
    if k <= _TERMS:
        terms = (x[:, :, i, None] * y[:, None, i, :] for i in range(k))
        return functools.reduce(jnp.add, terms)
    if b > 1:
        return lax.map(lambda pair: _batched(pair[0][None], pair[1][None]).reshape(m, n), (x, y))
    if m == n == 1:
        return _in_pieces(jnp.sum, jnp.add, (x[0, 0] * y[0, :, 0])[None])
    # Whatever the caller's `default_matmul_precision`.
    dot = functools.partial(jnp.dot, precision=lax.Precision.DEFAULT)
    if m <= n:
        return lax.map(lambda row: dot(row, y[0]), x[0])
    return lax.map(lambda column: dot(x[0], column), y[0].T).T


def reduction(primitive: Any, operand: Any, axes: Any) -> Callable[[Array], Array] | None:
    """A replacement for a reduction, or `None` if it needs none."""
    if operand.size < _ELEMENTS or operand.dtype == bool:
        return None
    if primitive.name not in _MERGES:
        raise Unsafe
    kept = [i for i in range(operand.ndim) if i not in axes]
    shape = [operand.shape[i] for i in kept]
    reduce = getattr(jnp, primitive.name.removeprefix("reduce_"))

    def replacement(x: Array) -> Array:
        rows = x.transpose(*kept, *axes).reshape(math.prod(shape), -1)
        return _in_pieces(reduce, _MERGES[primitive.name], rows).reshape(shape)

    return replacement


def window(indices: Any, params: dict[str, Any]) -> Callable[[Array, Array, Array], Array]:
    """A replacement for a scatter of one window, which is what `vmap` makes of a slice's update."""
    axes = params["dimension_numbers"]
    clipped = params["mode"] == lax.GatherScatterMode.CLIP
    if indices.ndim != 1 or axes.inserted_window_dims or axes.operand_batching_dims or not clipped:
        raise Unsafe

    def replacement(array: Array, indices: Array, update: Array) -> Array:
        starts = dict(zip(axes.scatter_dims_to_operand_dims, indices, strict=True))
        corner = [starts.get(axis, jnp.zeros((), indices.dtype)) for axis in range(array.ndim)]
        return lax.dynamic_update_slice(array, update, corner, allow_negative_indices=False)

    return replacement


def _in_pieces(reduce: Callable, merge: Callable, rows: Array) -> Array:
    """Reduce each row, folding it in half until it is short enough."""
    while rows.size >= _ELEMENTS and rows.shape[1] > 1:
        half = rows.shape[1] // 2
        folded = merge(rows[:, :half], rows[:, half : 2 * half])
        rows = jnp.concatenate([folded, rows[:, 2 * half :]], axis=1)
    return rows[:, 0] if rows.shape[1] == 1 else reduce(rows, axis=1)
