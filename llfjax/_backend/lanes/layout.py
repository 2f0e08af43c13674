"""Running a mapped program: its scan over the rows in lanes, and the rest in the usual way.

A lane that takes an unlikely branch, or lags far behind, has its scan run again in the usual way.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from llfjax._backend import fusion
from llfjax._backend.lanes.passes import Passes
from llfjax._backend.lanes.schedule import Group, Run
from llfjax._backend.lanes.segments import Machine, Unsuited
from llfjax._base.autodiff.loop import per_lane
from llfjax._base.traces.inlining import apply, interpret
from llfjax._base.traces.measures import inner_programs
from llfjax._base.traces.primitives import CALLS, PER_LANE, called, is_marked

# A CPU takes groups of up to so many lanes, which is a multiple of what any vector holds.
GROUP, _VECTOR = 32, 8
# With fewer lanes, or fewer rows in all, a CPU does not regain the time spent compiling lanes.
_FEWEST_LANES, _FEWEST_ROWS = 16, 3000
# On JAX 0.10 a CPU runs lanes slower than series in turn, and 0.11 has not been timed.
VECTORIZES = jax.__version_info__ >= (0, 12)
# With more registers, a trip costs a GPU about twice the kernels of a vectorized step.
_MOST_REGISTERS = 200

# For each `vmap`, from the innermost out, which arguments have its axis.
Levels = tuple[tuple[bool, ...], ...]
# Runs a program in the usual way, as `usual(*args, traced=, levels=)`.
Usual = Callable[..., Sequence[Array]]


def side_by_side(
    args: Sequence[Array],
    traced: ClosedJaxpr,
    levels: Levels,
    usual: Usual,
    *,
    accelerator: bool,
    often: bool,
) -> list[Array]:
    """The results of the mapped program.

    Raises:
        Unsuited: It has no scan that lanes can run, or too little work.
    """
    axes = [[i for i, has in enumerate(own[::-1]) if has] for own in zip(*levels, strict=True)]
    sizes = {i: n for arg, own in zip(args, axes, strict=True) for i, n in zip(own, arg.shape)}  # noqa: B905
    shape = [sizes[i] for i in range(len(levels))]
    lanes, scan = math.prod(shape), _marked_scan(traced.jaxpr)
    rows = scan and lanes * scan.params["length"]
    # In an export, a size may be a symbol.
    if not isinstance(rows, int) or not rows:
        raise Unsuited
    repaid = lanes >= _FEWEST_LANES and (often or rows >= _FEWEST_ROWS)
    if not (accelerator or (repaid and VECTORIZES)):
        raise Unsuited

    def marking(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if _holds_the_scan(equation):
            return interpret(*called(equation), operands, marking)
        with per_lane(equation is scan):
            return apply(equation, operands)

    opened = functools.partial(interpret, traced.jaxpr, traced.consts, rule=marking)
    flat = jax.make_jaxpr(opened)(traced.in_avals)
    passes = Passes(Machine(flat, _marked_scan(flat.jaxpr)))
    if accelerator and len(passes.kept) > _MOST_REGISTERS:
        raise Unsuited
    groups = 1 if accelerator else -(-lanes // GROUP)
    size = lanes if accelerator else -(-lanes // (groups * _VECTOR)) * _VECTOR

    def run(lane: Array) -> list[Array]:
        at = jnp.unravel_index(jnp.minimum(lane, lanes - 1), shape)
        own = [
            arg[tuple(at[i] for i in has)] if has else arg
            for arg, has in zip(args, axes, strict=True)
        ]
        if accelerator and len(shape) == 1:
            own = [*args]
        scanning = functools.partial(_scan, passes, usual, lane < lanes, accelerator)
        return _in_parts(flat, own, [*map(bool, axes)], usual, scanning)

    results = lax.map(run, np.arange(groups * size, dtype=np.int32).reshape(groups, size))
    return [
        result.reshape(groups * size, *aval.shape)[:lanes].reshape(*shape, *aval.shape)
        for result, aval in zip(results, traced.out_avals, strict=True)
    ]


def _marked_scan(jaxpr: Any) -> Any:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan" and is_marked(equation, PER_LANE):
            return None if equation.params["reverse"] else equation
        if equation.primitive.name in CALLS and (found := _marked_scan(*inner_programs(equation))):
            return found
    return None


def _holds_the_scan(equation: Any) -> bool:
    return equation.primitive.name in CALLS and _marked_scan(*inner_programs(equation)) is not None


def _in_parts(
    flat: ClosedJaxpr, args: Sequence[Array], mapped: list[bool], usual: Usual, scanning: Callable
) -> list[Array]:
    jaxpr, lanes = flat.jaxpr, len(args[mapped.index(True)])
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*flat.consts, *args), strict=True))
    varying = {var for var, has in zip(jaxpr.invars, mapped, strict=True) if has}

    def read(variables: Sequence[Any]) -> tuple[list[Array], tuple[bool, ...]]:
        known = [jnp.asarray(v.val, v.aval.dtype) if hasattr(v, "val") else None for v in variables]
        pairs = [*zip(known, variables, strict=True)]
        return [values[v] if k is None else k for k, v in pairs], tuple(
            k is None and v in varying for k, v in pairs
        )

    def run(equations: Sequence[Any], later: Sequence[Any]) -> None:
        made = {var for equation in equations for var in equation.outvars}
        ins = [v for v in _variables(v for e in equations for v in e.invars) if v not in made]
        outs = [var for var in _variables(later) if var in made]
        if outs:
            operands, has = read(ins)
            levels = (has,) if any(has) else ()
            results = usual(*operands, traced=_part(equations, ins, outs), levels=levels)
            values.update(zip(outs, results, strict=True))
            varying.update(outs if levels else ())

    scan = _marked_scan(jaxpr)
    place = next(index for index, equation in enumerate(jaxpr.eqns) if equation is scan)
    run(jaxpr.eqns[:place], [*(v for e in jaxpr.eqns[place:] for v in e.invars), *jaxpr.outvars])
    values.update(zip(scan.outvars, scanning(scan, *read(scan.invars)), strict=True))
    varying.update(scan.outvars)
    run(jaxpr.eqns[place + 1 :], jaxpr.outvars)
    return [
        result if has else jnp.broadcast_to(result, (lanes, *result.shape))
        for result, has in zip(*read(jaxpr.outvars), strict=True)
    ]


def _variables(atoms: Any) -> list[Any]:
    return [*dict.fromkeys(atom for atom in atoms if not hasattr(atom, "val"))]


def _part(equations: Sequence[Any], ins: list[Any], outs: list[Any]) -> ClosedJaxpr:
    def function(*args: Array) -> list[Array]:
        values = dict(zip(ins, args, strict=True))
        for equation in equations:
            operands = [v.val if hasattr(v, "val") else values[v] for v in equation.invars]
            values.update(zip(equation.outvars, apply(equation, operands), strict=True))
        return [values[var] for var in outs]

    return jax.make_jaxpr(function)(*(var.aval for var in ins))


def _scan(
    passes: Passes,
    usual: Usual,
    wanted: Array,
    accelerator: bool,
    scan: Any,
    operands: list[Array],
    mapped: tuple[bool, ...],
) -> list[Array]:
    if not any(mapped):
        raise Unsuited

    def in_lanes(wanted: Array, *operands: Array) -> Run:
        group = Group(passes, scan.params["length"], operands, mapped)
        run = group.in_one_loop(wanted) if accelerator else group.in_two_loops(wanted)
        typed = zip(run.results, scan.outvars, strict=True)
        return run._replace(results=[result.astype(var.aval.dtype) for result, var in typed])

    alone = jax.make_jaxpr(lambda *args: apply(scan, args))(*(var.aval for var in scan.invars))

    def again(lane: Array, levels: Levels) -> Sequence[Array]:
        own = (a[lane] if has else a for a, has in zip(operands, mapped, strict=True))
        return usual(*own, traced=alone, levels=levels)

    if accelerator:
        results, left, _ = in_lanes(wanted, *operands)

        def together() -> list[Array]:
            # The lanes that have finished copy one that has not, and so add no iterations.
            found = again(jnp.where(left, jnp.arange(len(left)), left.argmax()), (mapped,))
            return [jax.vmap(lax.select)(left, *pair) for pair in zip(found, results, strict=True)]

        return lax.cond(left.any(), together, lambda: results)

    traced, shapes = jax.make_jaxpr(in_lanes, return_shape=True)(wanted, *operands)
    if fusion.fails_if_divided(traced.jaxpr):
        raise Unsuited
    found = fusion.as_one_function(traced, wanted, *operands)
    results, left, _ = jax.tree.unflatten(jax.tree.structure(shapes), found)

    def in_turn(carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        # A sort, where `argmax` would do, keeps XLA from making one function of the loops around
        # the two above, which would take half as long again to compile.
        results, lane = carry[0], jnp.argsort(~carry[1])[0]
        pairs = zip(results, again(lane, ()), strict=True)
        return [old.at[lane].set(new) for old, new in pairs], carry[1].at[lane].set(False)

    return lax.while_loop(lambda carry: carry[1].any(), in_turn, (results, left))[0]
