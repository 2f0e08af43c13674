"""The families of JAX's primitives, by name. A name that is in none is treated with caution."""

from typing import Any

from jax.extend.core import JaxprEqn

# The start of the name of a block in a trace.
BLOCK = "block_"
# Names for `jax.named_scope`. One marks a scan whose rows take different numbers of steps in
# different lanes, and the other a flag that few lanes ever raise.
PER_LANE, UNLIKELY = "llfjax_per_lane", "llfjax_unlikely"
# And one a scan whose steps are too short to gain from a second core.
SEQUENTIAL = "llfjax_sequential"

# Calls of one inner program on all of their operands, with that program's own derivatives.
CALLS = frozenset({"jit", "closed_call", "eval_jaxpr", "remat2"})

# Operations that only move the numbers of their operands about.
MOVES = frozenset(
    "broadcast_in_dim concatenate copy pad reshape rev slice split squeeze stack tile "
    "transpose unstack".split()
)

# Operations on each element alone.
ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp "
    "convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor "
    "ge gt integer_pow is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul "
    "ne neg not one_minus_square or pow rem round rsqrt select_n sign sin sinh sqrt square "
    "stop_gradient sub tan tanh xor".split()
)

REDUCTIONS = frozenset(
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split()
)


def called(equation: JaxprEqn) -> tuple[Any, list[Any]]:
    """The program that one of `CALLS` runs, and its constants."""
    inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return (inner.jaxpr, list(inner.consts)) if hasattr(inner, "consts") else (inner, [])


def is_marked(equation: JaxprEqn, mark: str) -> bool:
    """Whether an equation was traced in a scope of this name."""
    return mark in str(equation.source_info.name_stack)


def applies_function(equation: JaxprEqn) -> bool:
    """Whether a `scatter` is that of `.at[].apply`, which does more than set its entries."""
    return equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many after them are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)
