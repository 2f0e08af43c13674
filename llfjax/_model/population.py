"""Mixed-effects models, whose parameters vary from series to series."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from llfjax._base.arrays import as_float, as_numbers, check_count, is_traced
from llfjax._base.linalg import ldl
from llfjax._model.coefficients import check_model
from llfjax._model.fields import Field, dotted, fields_of, named
from llfjax._model.frozen import Frozen
from llfjax._model.model import Model, correlation_field, param
from llfjax._model.regimes import Regimes

_MOST_POINTS = 2_000_000


class Population(eqx.Module):
    """A model for a batch whose series differ in some parameters, by random effects.

    Each effect is normal. It acts on the logarithm of a parameter with one bound, on the logit of
    one with two, and otherwise on the value itself. `log_likelihood` and `fit` integrate the
    effects out, and `filter`, `smooth` and `forecast` use each series' most probable ones.

    Args:
        typical: The model of a series whose effects are 0.
        std: The standard deviation of each effect, by the name of its parameter: `"ka"`, a nested
            `"gut.rate"`, one entry, `"rates[1]"`, or an array, each of whose entries then has one.
        correlated: Whether the effects have correlations, which `fit` then estimates too.
        correlation: Their matrix, in the order of `effects`. It implies `correlated`, and is the
            identity by default.
        nodes: The effort of the integration: the nodes for each of up to 3 effects, and about
            `nodes**3` points in all for more. With 1 it is Laplace's approximation. By default 15
            for one effect, 9 for two and otherwise 7. There may be 2 million points at most.
    """

    typical: Any
    std: dict[str, Any] = param(lower=0)
    correlation: Any = correlation_field()
    nodes: int | None = eqx.field(static=True, default=None)
    # A dictionary in a pytree forgets its order.
    _keys: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        typical: Model,
        std: Mapping[str, ArrayLike],
        *,
        correlated: bool = False,
        correlation: ArrayLike | None = None,
        nodes: int | None = None,
    ) -> None:
        check_model(typical)
        if not (isinstance(std, Mapping) and std and all(isinstance(key, str) for key in std)):
            raise TypeError(
                "`std` must map the name of each parameter that varies to the standard deviation "
                f'of its effect, as in `{{"rate": 0.3}}`, not {std!r}.'
            )
        if nodes is not None:
            check_count("nodes", nodes, 1)
        self.typical = Frozen.of(typical).thaw()
        fields = fields_of(self.typical)
        self.std = {key: _deviations(key, std[key], *named(key, fields, "std")) for key in std}
        self.nodes, self._keys, self.correlation = nodes and int(nodes), tuple(std), None
        names = self.effects
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"`std` gives `{repeated[0]}` two effects.")
        if nodes and int(nodes) ** min(len(names), 3) > _MOST_POINTS:
            raise ValueError(
                f"`nodes={nodes}` asks for {int(nodes) ** min(len(names), 3):,} runs of the filter "
                f"on each series, and the limit is {_MOST_POINTS:,}. About 20 nodes are many."
            )
        self.correlation = _correlation(correlated, correlation, len(names))

    @property
    def effects(self) -> tuple[str, ...]:
        """The name of each number that varies, in the order in which `std` was given."""
        return tuple(effect.name for effect in random_effects_of(self).layout.effects)

    def __repr__(self) -> str:
        def shown(leaf: Any) -> Any:
            return leaf.tolist() if eqx.is_array(leaf) and not is_traced(leaf) else leaf

        options = {"correlation": shown(self.correlation), "nodes": self.nodes}
        given = "".join(f", {name}={value}" for name, value in options.items() if value is not None)
        return f"Population({self.typical!r}, std={jax.tree.map(shown, self.std)}{given})"


class Effect(NamedTuple):
    """A random effect: which entry of which of the model's arrays it moves, and its bounds."""

    name: str
    array: int
    entry: int
    lower: float
    upper: float

    def applied(self, arrays: Sequence[Array], effect: Array) -> Float[Array, ""]:
        """The typical value, moved by the effect. It rises with the effect."""
        typical, lower, upper = arrays[self.array].ravel()[self.entry], self.lower, self.upper
        if lower == -np.inf:
            return (
                typical + effect if upper == np.inf else upper - (upper - typical) / jnp.exp(effect)
            )
        above = (typical - lower) * jnp.exp(effect)
        if upper == np.inf:
            return lower + above
        return lower + (upper - lower) * above / (above + (upper - typical))

    def unbounded(self, arrays: Sequence[Array]) -> Float[Array, ""]:
        """The typical value on the scale on which the effect is added."""
        typical, lower, upper = arrays[self.array].ravel()[self.entry], self.lower, self.upper
        if (lower, upper) == (-np.inf, np.inf):
            return typical
        below = 0 if lower == -np.inf else jnp.log(typical - lower)
        return jnp.subtract(below, 0 if upper == np.inf else jnp.log(upper - typical))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class EffectLayout:
    """The static part of a population: where its effects act, and the quadrature's nodes."""

    effects: tuple[Effect, ...]
    keys: tuple[str, ...]
    nodes: int | None
    # Whether the effects are integrated out by importance sampling.
    sampled: bool = False

    def unbounded(self, arrays: Sequence[Array]) -> Float[Array, " k"]:
        """The typical values on the scale of the effects."""
        return jnp.stack([own.unbounded(arrays) for own in self.effects])

    def values(self, arrays: Sequence[Array], effects: Float[Array, " k"]) -> Float[Array, " k"]:
        """A series' individual parameter values, given its effects."""
        return jnp.stack([own.applied(arrays, effects[i]) for i, own in enumerate(self.effects)])

    def placed(self, arrays: Sequence[Array], values: Float[Array, " k"]) -> list[Array]:
        """A model's arrays with individual values in place of the typical ones."""
        own = list(arrays)
        for index, effect in enumerate(self.effects):
            old = own[effect.array]
            chosen = (np.arange(old.size) == effect.entry).reshape(old.shape)
            own[effect.array] = jnp.where(chosen, values[index], old) if old.ndim else values[index]
        return own


class RandomEffects(NamedTuple):
    """The distribution of the random effects. Its arrays are in the population's order."""

    std: dict[str, Array]
    correlation: Float[Array, "k k"] | None
    layout: EffectLayout

    @property
    def stds(self) -> Float[Array, " k"]:
        """The standard deviations of the effects."""
        return jnp.concatenate([jnp.ravel(self.std[key]) for key in self.layout.keys])

    @property
    def root(self) -> Float[Array, "k k"]:
        """The lower triangular root of their correlations."""
        if self.correlation is None:
            return jnp.eye(len(self.layout.effects))
        lower, pivots = ldl(self.correlation)
        return lower * jnp.sqrt(pivots)[None]

    def effects(self, normals: Float[Array, " k"]) -> Float[Array, " k"]:
        """The effects that correspond to these independent standard normals."""
        return self.stds * (normals if self.correlation is None else self.root @ normals)


def random_effects_of(population: Population) -> RandomEffects:
    """The distribution of a population's effects, as a compiled program takes it."""
    fields, effects = fields_of(Frozen.of(population.typical).thaw()), []
    for key in population._keys:
        field, entries = named(key, fields, "std")
        lower, upper = (bound.ravel().tolist() for bound in field.bounds())
        names = field.entries
        effects += [Effect(names[i], field.place, i, lower[i], upper[i]) for i in entries]
    layout = EffectLayout(tuple(effects), population._keys, population.nodes)
    std = {key: as_float(value) for key, value in population.std.items()}
    correlation = population.correlation
    return RandomEffects(std, None if correlation is None else as_float(correlation), layout)


def typical_of(model: Any) -> Model:
    """A model itself, or the typical one of a population. It refuses anything else."""
    typical = model.typical if isinstance(model, Population) else model
    check_model(typical)
    return typical


def name_of(model: Any) -> str:
    """The name of the class that a user wrote, within any population and regimes."""
    typical = typical_of(model)
    return type(typical.shared if isinstance(typical, Regimes) else typical).__name__


def _deviations(key: str, given: Any, field: Field, entries: list[int]) -> Array:
    if field.matrix:
        raise ValueError(f"`{key}` is a covariance, which cannot vary. Vary a scale beside it.")
    shape = field.array.shape if dotted(key) == dotted(field.name) else ()
    values = as_numbers(given, f"std[{key!r}]")
    if values.shape not in ((), shape):
        raise ValueError(f"`std[{key!r}]` has shape {values.shape}, but `{key}` has {shape}.")
    if not is_traced(values) and not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(f"`std[{key!r}]` must be finite and 0 or more, not {values}.")
    if not is_traced(field.array):
        typical, (lower, upper) = np.ravel(field.array), map(np.ravel, field.bounds())
        for i in (i for i in entries if not lower[i] < typical[i] < upper[i]):
            raise ValueError(
                f"`{field.entries[i]}` is {typical[i]:g}, where no effect can move it. A parameter "
                f"that varies must be strictly between its bounds, {lower[i]:g} and {upper[i]:g}."
            )
    return as_float(values + np.zeros(shape))


def _correlation(correlated: Any, given: Any, size: int) -> Array | None:
    if not isinstance(correlated, bool | np.bool_):
        raise TypeError("`correlated` is True or False. Give a matrix as `correlation=`.")
    if given is None:
        return as_float(np.eye(size)) if correlated and size > 1 else None
    matrix = as_numbers(given, "correlation")
    if matrix.shape != (size, size):
        raise ValueError(f"`correlation` must have shape {(size, size)}, not {matrix.shape}.")
    if not is_traced(matrix):
        unit = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
        if not (unit and np.linalg.eigvalsh(matrix)[0] > 0):
            raise ValueError(
                "`correlation` must be symmetric and positive definite, with ones on its "
                f"diagonal, but it is {matrix.tolist()}."
            )
    return as_float(matrix) if size > 1 else None
