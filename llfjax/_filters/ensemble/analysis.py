"""The serial square-root update (Whitaker and Hamill, 2002), with no perturbed observations.

The members' predicted observations are updated along with the states (Anderson, 2003), so a sensor
may be nonlinear, and is evaluated once. The members lie along the last axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from llfjax._base.linalg import ldl, solve_unit_lower, symmetric
from llfjax._base.traces.primitives import SEQUENTIAL
from llfjax._filters.ensemble.localization import Localization
from llfjax._model.traced import TracedModel


class Sensed(NamedTuple):
    """What the sensors would give for each member, without their noise, and its mean covariance."""

    members: Float[Array, "r m"]
    noise: Float[Array, "r *r"]

    @staticmethod
    def of(model: TracedModel, t: Array, x: Float[Array, "d m"], u: Array) -> "Sensed":
        """Angles lie on the same side of their cut as that of the mean state."""
        members, mean = jax.vmap(model.observe, (None, 1, None), 1)(t, x, u), x.mean(1)
        if model.code.has("observation_residual"):
            members = jax.vmap(model.unwrapped, (1, None), 1)(members, model.observe(t, mean, u))
        if not model.code.degree("observation_cov", "x"):
            return Sensed(members, model.observation_cov(t, mean, u))
        return Sensed(members, jax.vmap(model.observation_cov, (None, 1, None))(t, x, u).mean(0))


class Innovations(NamedTuple):
    """Each sensor's, given those assimilated before it. A missing entry has 0, 1 and 0."""

    value: Float[Array, " r"]
    variance: Float[Array, " r"]
    # The part of that variance which is the ensemble's.
    spread: Float[Array, " r"]


def analysed(
    x: Float[Array, "d slots m"], sensed: Sensed, y: Array, localization: Localization | None
) -> tuple[Float[Array, "d slots m"], Innovations]:
    """Condition on the entries of `y` that are not NaN. The slots hold states at several times."""
    present = ~jnp.isnan(y)
    # From here on each observation is 0.
    members = jnp.where(present[:, None], sensed.members - jnp.nan_to_num(y)[:, None], 0)
    if sensed.noise.ndim == 1:
        noise = jnp.where(present, sensed.noise, 1)
    else:
        both = present[:, None] & present[None]
        lower, noise = ldl(jnp.where(both, symmetric(sensed.noise), jnp.eye(len(y))))
        members = solve_unit_lower(lower, members)
    if localization is not None:
        return _locally(x, members, noise, localization)
    count, flat = x.shape[-1], x.reshape(-1, x.shape[-1])
    if count >= len(flat) + len(y):

        def step(rows: Array, entry: tuple[Array, Array]) -> tuple[Array, Innovations]:
            anomalies, change, found = _measured(rows[entry[0]], entry[1])
            return rows + _moved(rows, anomalies, change), found

        rows, found = lax.scan(step, jnp.concatenate([members, flat]), (jnp.arange(len(y)), noise))
        return rows[len(y) :].reshape(x.shape), found

    # With few members it is cheaper to find the combinations of them that the new ones are.
    def combine(weights: Array, entry: tuple[Array, Array]) -> tuple[Array, Innovations]:
        anomalies, change, found = _measured(entry[0] @ weights, entry[1])
        return weights + _moved(weights, anomalies, change), found

    weights, found = lax.scan(combine, jnp.eye(count), (members, noise))
    mean = flat.mean(1, keepdims=True)
    return (mean + (flat - mean) @ weights).reshape(x.shape), found


def _locally(
    x: Array, members: Array, noise: Array, localization: Localization
) -> tuple[Array, Any]:
    def take(array: Array, places: Array, fill: Any = 0) -> Array:
        return array.at[places].get(mode="fill", fill_value=fill)

    def step(carry: tuple, group: Array) -> tuple[tuple, Innovations]:
        own = (take(carry[1][:, 0], group), take(noise, group, 1))
        anomalies, change, found = jax.vmap(_measured)(*own)
        after = []
        for rows, places, weights in zip(
            carry, *(localization._near[i::2] for i in (0, 1)), strict=True
        ):
            places, weights = take(places, group, len(rows)), take(weights, group)
            moved = jax.vmap(_moved)(take(rows, places), anomalies, change)
            after.append(rows.at[places].add(weights[..., None, None] * moved, mode="drop"))
        return tuple(after), found

    with jax.named_scope(SEQUENTIAL):
        (x, _), found = lax.scan(step, (x, members[:, None]), localization._groups)
    return x, jax.tree.map(
        lambda own: (0 * noise).at[localization._groups].set(own, mode="drop"), found
    )


def _measured(members: Float[Array, " m"], noise: Array) -> tuple[Array, Array, Innovations]:
    """The anomalies over `m - 1`, and how each member moves for each unit of covariance."""
    mean = members.mean()
    anomalies = members - mean
    spread = (anomalies**2).sum() / (len(members) - 1)
    variance = jnp.where(spread + noise > 0, spread + noise, 1)
    root = jnp.where(noise > 0, jnp.sqrt(jnp.where(noise > 0, noise * variance, 1)), 0)
    change = -mean / variance - anomalies / (variance + root)
    return anomalies / (len(members) - 1), change, Innovations(-mean, spread + noise, spread)


def _moved(rows: Float[Array, "*n m"], anomalies: Array, change: Array) -> Float[Array, "*n m"]:
    # Less one member, so that a large mean does not round the covariance away. As a sum, XLA would
    # give the product after it to a library too, which takes several times as long.
    covariances = (rows - rows[..., :1]) @ anomalies
    return covariances[..., None] * change.reshape(*[1] * (rows.ndim - 1), -1)
