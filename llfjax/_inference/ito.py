"""The second-order term of Itô's formula."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from llfjax._core.coefficients import as_matrix


def ito_term(
    fn: Callable[[Array], Array], x: Float[Array, " d"], diffusion: Float[Array, "d *m"]
) -> Float[Array, " r"]:
    """`½ ∇²fn(x) : G Gᵀ`, from one second derivative along each column of `G`, with no Hessian."""

    def along(column: Array) -> Array:
        return jax.jvp(lambda at: jax.jvp(fn, (at,), (column,))[1], (x,), (column,))[1]

    return jax.vmap(along, in_axes=1)(as_matrix(diffusion)).sum(0) / 2
