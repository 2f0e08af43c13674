"""Rewriting a traced program, with the programs inside it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.extend.core.primitives import closed_call_p
from jax.interpreters import partial_eval


class Rewriter:
    """Applies a rule to each equation. A shared program stays shared, so it is lowered once."""

    def __init__(self, rule: Callable[[Any, "Rewriter"], Any]) -> None:
        self._rule = rule
        self._done: dict[ClosedJaxpr | Jaxpr, Any] = {}

    def __call__(self, item: Any) -> Any:
        if isinstance(item, tuple) and any(isinstance(part, ClosedJaxpr) for part in item):
            return type(item)(*map(self, item)) if hasattr(item, "_fields") else (*map(self, item),)
        if not isinstance(item, ClosedJaxpr | Jaxpr):
            return item
        if item not in self._done:
            # From JAX 0.11 on, a program and its closed form are one class.
            if not isinstance(item, Jaxpr):
                self._done[item] = item.replace(jaxpr=self(item.jaxpr))
            else:
                self._done[item] = item.replace(eqns=[self._rule(e, self) for e in item.eqns])
        return self._done[item]

    def inside(self, equation: Any) -> Any:
        """The equation with the programs among its parameters rewritten."""
        return equation.replace(params={key: self(item) for key, item in equation.params.items()})


def calling(equation: Any, function: Callable) -> Any:
    """The equation with its operation replaced by a function."""
    call = jax.make_jaxpr(function)(*(var.aval for var in equation.invars))
    return equation.replace(primitive=closed_call_p, params={"call_jaxpr": call})


def marked(equation: Any, **attributes: str) -> Any:
    """The equation with these attributes for XLA."""
    with set_xla_metadata(**attributes):
        return equation.replace(ctx=jax.make_jaxpr(jax.lax.neg)(1.0).eqns[0].ctx)


def expanded(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The program with JAX's high-level operations, such as `searchsorted`, written out."""
    return partial_eval.lower_jaxpr2(traced) if traced.jaxpr.is_high else traced


def pruned(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The program without the work that no result needs.

    JAX leaves that work in the body of a `while_loop`, and XLA leaves it in a call that it does
    not inline.
    """

    def needed(program: ClosedJaxpr) -> ClosedJaxpr:
        return program.replace(
            jaxpr=partial_eval.dce_jaxpr(program.jaxpr, True, instantiate=True)[0]
        )

    def rule(equation: Any, rewrite: Rewriter) -> Any:
        if equation.primitive.name == "while":
            body = needed(equation.params["body_jaxpr"])
            equation = equation.replace(params={**equation.params, "body_jaxpr": body})
        return rewrite.inside(equation)

    return Rewriter(rule)(needed(traced))
