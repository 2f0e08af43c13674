"""Finding out, while tracing, whether `initial` gives a state the variance `inf`."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from llfjax._base.arrays import is_traced, working_dtype
from llfjax._base.backend import without_debugging
from llfjax._base.traces.measures import inner_programs
from llfjax._model.code import Code
from llfjax._model.traced import TracedModel


def diffuse_states(model: TracedModel, unknown: float = 1) -> Bool[np.ndarray, " d"]:
    """The states that start diffuse. A field that is traced is taken to be `unknown`."""
    code, none = model.code, np.zeros(model.code.sizes.states, bool)
    if not code.has("initial"):
        return none
    places, written = _sources(code)
    read = {place: _known(model.arrays[place], unknown) for place in places}
    if not (written or any(np.isinf(own).any() for own in read.values())):
        return none
    arrays: Any = [
        read.get(i, np.zeros(own.shape, own.dtype)) for i, own in enumerate(model.arrays)
    ]
    with without_debugging(), jax.core.eval_context():
        return np.asarray(_probe(TracedModel(arrays, code)))


def refuse_diffuse(model: TracedModel, user: str) -> None:
    """Raise if the model starts diffuse, which this `user` of it cannot."""
    if (states := diffuse_states(model)).any():
        raise ValueError(
            f"{user} cannot start from the variance `inf`, which `initial` gives "
            f"{listed(model, states)}. Only `HighOrderLL` and `LL` have a diffuse start. Give a "
            "finite variance instead."
        )


def listed(model: TracedModel, states: Bool[np.ndarray, " d"]) -> str:
    """Some states, in words."""
    names = [*map(model.state_name, np.flatnonzero(states).tolist())]
    return ", ".join(names[:8]) + ", ..." * (len(names) > 8)


def _known(array: Any, unknown: float) -> np.ndarray:
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    if is_traced(array) or not getattr(array, "is_fully_addressable", True):
        return np.full(array.shape, unknown if floating else 0, array.dtype)
    return np.asarray(array)


@jax.jit
def _probe(model: TracedModel) -> Array:
    def at(value: float) -> Array:
        t, u = (jnp.full(shape, value, working_dtype()) for shape in ((), model.code.sizes.inputs))
        cov = model.initial_keeping_diagonal(t, u)[1]
        return (cov if cov.ndim == 1 else jnp.diagonal(cov)) == np.inf

    # At one point alone, a variance such as `1 / u[0]` would pass for diffuse.
    return at(0.0) & at(0.7)


@functools.lru_cache(maxsize=256)
def _sources(code: Code) -> tuple[list[int], bool]:
    """The places of the numeric arrays that `initial` reads, and whether it holds an infinity."""
    traced = code.trace("initial")
    jaxpr, used = traced.jaxpr, _operands(traced.jaxpr)
    constants = [*traced.consts, *(var.val for var in used if hasattr(var, "val"))]
    names = set(map(id, used))
    places = [i for i, var in enumerate(jaxpr.invars[:-2]) if id(var) in names and _is_numeric(var)]
    floats = (own for own in constants if jnp.issubdtype(jax.typeof(own).dtype, jnp.floating))
    return places, any(np.isposinf(np.asarray(own)).any() for own in floats)


def _is_numeric(var: Any) -> bool:
    return not jnp.issubdtype(var.aval.dtype, jax.dtypes.prng_key)


def _operands(jaxpr: Any) -> list[Any]:
    inner = (_operands(own) for equation in jaxpr.eqns for own in inner_programs(equation))
    return [*itertools.chain(jaxpr.outvars, *(own.invars for own in jaxpr.eqns), *inner)]
