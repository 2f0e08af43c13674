"""A model's methods, with their shapes checked and brought to one form.

A diagonal stays a vector, so that callers can skip the work that a full matrix would cost.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from llfjax._base.arrays import working_dtype
from llfjax._model.model import Model
from llfjax._model.names import declared_names


def check_model(model: Any) -> None:
    """Refuse anything but an instance of a model."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"`model` is the class {model.__name__}. Pass an instance of it.")
    if not isinstance(model, Model):
        hint = " Pass its `.model`." if hasattr(model, "converged") else ""
        if hint and hasattr(model, "select"):
            hint = " Pass one series' model, `.select(position)`, or `jax.vmap` over its `.model`."
        if isinstance(getattr(model, "typical", None), Model):
            hint = " Pass its `.typical`, or `individuals(population, data).model(series)`."
        raise TypeError(f"`model` must be an `llfjax.Model`, not {type(model).__name__}.{hint}")


def drift(model: Model, t: Array, x: Array, u: Array) -> Float[Array, " d"]:
    """The drift as a vector."""
    return _like_state(model, "drift", t, x, u)


def diffusion(model: Model, t: Array, x: Array, u: Array) -> Float[Array, "d *m"]:
    """The diffusion as a `(d, m)` matrix, or its diagonal as a `(d,)` vector."""
    value, size = _evaluate(model, "diffusion", t, x, u), len(x)
    if value.ndim == 0:
        return jnp.broadcast_to(value, (size,))
    if value.ndim > 2 or len(value) != size:
        raise _wrong_shape(model, "diffusion", value, f"({size}, m), ({size},) or a scalar")
    return value


def observe(model: Model, t: Array, x: Array, u: Array) -> Float[Array, " r"]:
    """The noise-free observation as a vector."""
    value = _evaluate(model, "observe", t, x, u)
    if value.ndim > 1 or value.size == 0:
        raise _wrong_shape(model, "observe", value, "(r,), a vector")
    return _vector(value)


def state_jump(model: Model, t: Array, x: Array, u: Array) -> Float[Array, " d"]:
    """The state after a jump, as a vector."""
    return _like_state(model, "state_jump", t, x, u)


def state_jump_delay(model: Model, t: Array, x: Array, u: Array) -> Float[Array, ""]:
    """The delay of a row's jump, as a scalar. It takes a state only to be like the others."""
    return _scalar(model, "state_jump_delay", t, x, u, "the whole jump")


def jump_intensity(model: Model, t: Array, x: Array, u: Array) -> Float[Array, ""]:
    """The intensity of random jumps, as a scalar."""
    return _scalar(model, "jump_intensity", t, x, u, "all the states")


def jump_size(model: Model, t: Array, x: Array, u: Array) -> tuple[Array, Float[Array, "d d"]]:
    """The mean of a random jump as a vector, and its covariance as a matrix."""
    name = f"{type(model).__name__}.jump_size"
    mean, cov = call(model, "jump_size", t, x, u, lambda pair: _pair(pair, name))
    if mean.shape not in ((), x.shape):
        raise _wrong_shape(model, "jump_size", mean, f"a mean of shape {x.shape}")
    return jnp.broadcast_to(mean, x.shape), as_matrix(covariance(cov, len(x), name))


def is_hybrid(model: Model) -> bool:
    """Whether a model has regimes or random jumps."""
    return any(map(model._defines, ("chain", "jump_intensity", "jump_size")))


def refuse_hybrid(model: Model, user: str) -> None:
    """Raise if a model has regimes or random jumps, which this `user` of it would ignore."""
    if is_hybrid(model):
        raise TypeError(
            f"{user} cannot follow regimes or random jumps, which `{type(model).__name__}` has. "
            "Use `filter`, `smooth` or `forecast`, with `HighOrderLL`, `LL` or `Particles`."
        )


def observation_residual(
    model: Model, _t: Array, prediction: Array, y: Array
) -> Float[Array, " r"]:
    """The residual as a vector. Its arguments stand where a trace has the state and the inputs."""
    name = f"{type(model).__name__}.observation_residual"
    value = _real(model.observation_residual(y, prediction), name)
    if _vector(value).shape != y.shape:
        raise _wrong_shape(model, "observation_residual", value, f"{y.shape}, the shape of `y`")
    return _vector(value)


def check_sensors(model: Model, sensors: int, size: int) -> None:
    """Refuse a model whose number of sensors is not the size of each observation."""
    if sensors != size:
        method = "observation_dist" if model._defines("observation_dist") else "observe"
        raise ValueError(
            f"`{type(model).__name__}.{method}` returned shape {(sensors,)}, but each "
            f"observation has shape {(size,)}."
        )


def check_inputs(model: Model, count: int) -> None:
    """Refuse a number of inputs that is not that of the model's `input_names`."""
    if len(names := model._names_of("input_names")) not in (0, count):
        raise ValueError(
            f"The model's `input_names` are {names}, but it was given {count} input(s)."
        )


def observation_cov(model: Model, t: Array, x: Array, u: Array, size: int) -> Float[Array, "r *r"]:
    """The noise of `size` sensors as an `(r, r)` matrix, or its diagonal as an `(r,)` vector."""
    value = _evaluate(model, "observation_cov", t, x, u)
    return covariance(value, size, f"{type(model).__name__}.observation_cov")


def initial(model: Model, t: Array, u: Array) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The initial mean as a vector and the initial covariance as a matrix."""
    mean, cov = initial_keeping_diagonal(model, t, u)
    return mean, as_matrix(cov)


def initial_keeping_diagonal(
    model: Model, t: Array, u: Array
) -> tuple[Array, Float[Array, "d *d"]]:
    """The initial mean and covariance, with a diagonal one left as a vector."""
    name = f"{type(model).__name__}.initial"
    mean, cov = _pair(model.initial(t, u), name)
    if mean.ndim > 1 or mean.size == 0:
        raise _wrong_shape(model, "initial", mean, "a mean of shape (d,)")
    if len(names := declared_names(model, "state_names")) not in (0, mean.size):
        raise ValueError(
            f"`{type(model).__name__}.state_names` is {names}, but the mean of `initial` has "
            f"{mean.size} state(s)."
        )
    return _vector(mean), covariance(cov, mean.size, name)


def covariance(value: Array, size: int, name: str) -> Float[Array, "n *n"]:
    """Any of the three forms of a covariance, as a matrix or as a vector of variances."""
    if value.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"`{name}` gives a covariance of shape {value.shape}, "
            f"but it must be ({size}, {size}), ({size},) or a scalar."
        )
    return value if value.ndim == 2 and size > 1 else jnp.broadcast_to(value.ravel(), (size,))


def as_matrix(value: Float[Array, "n *m"]) -> Float[Array, "n m"]:
    """A matrix as it is, and a vector as a diagonal matrix."""
    if value.ndim == 2:
        return value
    return jnp.where(jnp.eye(len(value), dtype=bool), value[:, None], 0)


def _like_state(model: Model, method: str, t: Array, x: Array, u: Array) -> Float[Array, " d"]:
    value = _evaluate(model, method, t, x, u)
    if _vector(value).shape != x.shape:
        raise _wrong_shape(
            model, method, value, f"{x.shape}, the shape of the state{_named(model)}"
        )
    return _vector(value)


def _scalar(model: Model, method: str, t: Array, x: Array, u: Array, scope: str) -> Array:
    value = _evaluate(model, method, t, x, u)
    if value.size != 1:
        raise _wrong_shape(model, method, value, f"one number, for {scope}")
    return value.reshape(())


def _evaluate(model: Model, method: str, t: Array, x: Array, u: Array) -> Array:
    name = f"{type(model).__name__}.{method}"
    return call(model, method, t, x, u, lambda value: _real(value, name))


def call(
    model: Model, method: str, t: Array, x: Array, u: Array, then: Callable | None = None
) -> Any:
    """A method's result, passed through `then`, with JAX's usual errors put in plain words."""
    name = f"{type(model).__name__}.{method}"
    try:
        value = getattr(model, method)(*((t, u) if method == "state_jump_delay" else (t, x, u)))
        return then(value) if then else value
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX. Write it with `jax.numpy` in place of `numpy` "
            "and `math`, and with `jnp.where` in place of `if`. A size belongs in a field "
            "with `eqx.field(static=True)`."
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError(
            f"`{name}` indexes by a Boolean array, so the size of the result is not known to JAX. "
            "Use `jnp.where(mask, ...)`, or keep the positions, `np.flatnonzero(mask)`, instead."
        ) from error
    except TypeError as error:
        if "NoneType" in str(error):
            error.add_note("If this is the `shared` part of `Regimes`, take `.regime(index)`.")
        raise
    except IndexError as error:
        raise ValueError(
            f"`{name}` indexes past the end of an array. The state{_named(model)} has shape "
            f"{x.shape} and the inputs{_named(model, 'input_names')} have shape {u.shape}"
            + ("." if u.size else ": no inputs were given.")
        ) from error


def _named(model: Model, attribute: str = "state_names") -> str:
    names = declared_names(model, attribute)
    return f" ({', '.join(names[:8])}{', ...' * (len(names) > 8)})" * bool(names)


def _pair(pair: Any, name: str) -> list[Array]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"`{name}` must return a pair: the mean and the covariance.")
    return [_real(value, name) for value in pair]


def _real(value: Any, name: str) -> Array:
    if value is None:
        raise TypeError(f"`{name}` returned None. Is a `return` missing?")
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` returned complex numbers.")
    return array.astype(working_dtype())


def _vector(value: Array) -> Array:
    return value[None] if value.ndim == 0 else value


def _wrong_shape(model: Model, method: str, value: Array, expected: str) -> ValueError:
    return ValueError(
        f"`{type(model).__name__}.{method}` returned shape {value.shape}, "
        f"but it must return {expected}."
    )
