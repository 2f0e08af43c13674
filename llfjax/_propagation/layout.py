"""The moments as one vector, which is what a Runge-Kutta or Rosenbrock step works on."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from llfjax._propagation.plan import Plan
from llfjax._propagation.problem import Moments

# Up to this size only the upper triangle of the covariance is stored. Beyond it, gathering the
# triangle costs more than the arithmetic that it saves.
_TRIANGLE_SIZE = 5


def pack(moments: Moments) -> Float[Array, " n"]:
    """The mean, the covariance and the transition, end to end."""
    mean, cov, transition = moments
    size = len(mean)
    parts = [cov[i, i:] for i in range(size)] if size <= _TRIANGLE_SIZE else [cov.ravel()]
    return jnp.concatenate([mean, *parts, *([] if transition is None else [transition.ravel()])])


def unpack(plan: Plan, vector: Float[Array, " n"]) -> Moments:
    """The inverse of `pack`."""
    size = plan.form.size
    end = len(vector) - size * size * plan.split
    entries = vector[size:end]
    if size <= _TRIANGLE_SIZE:
        upper = [(i, j) for i in range(size) for j in range(i, size)]
        entry = dict(zip(upper, jnp.split(entries, len(upper)), strict=True))
        entries = jnp.concatenate(
            [entry[min(i, j), max(i, j)] for i in range(size) for j in range(size)]
        )
    transition = vector[end:].reshape(size, size) if plan.split else None
    return Moments(vector[:size], entries.reshape(size, size), transition)
