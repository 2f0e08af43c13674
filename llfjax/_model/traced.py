"""A model as a compiled program takes it: its arrays, and the traces of its methods."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from llfjax._base.arrays import working_dtype
from llfjax._base.backend import without_debugging
from llfjax._base.linalg import ldl, solve_unit_lower
from llfjax._model import coefficients, distribution
from llfjax._model.chain import above_zero
from llfjax._model.code import Code, Sizes, code_of
from llfjax._model.frozen import Frozen
from llfjax._model.kinks import moves_a_kink
from llfjax._model.method import Trace, meshless, shapes_of, traced_afresh
from llfjax._model.model import Model, with_arrays
from llfjax._model.names import StateNames
from llfjax._model.population import EffectLayout, Population, RandomEffects, random_effects_of

PredictiveMethod = Literal["cdf", "sample"] | None
_METHODS = ("drift", "observe", "jump")


class TracedModel(NamedTuple):
    """The methods of a model, in the forms that `coefficients` gives them.

    `arrays` holds those of its fields, and then any traced values that its methods close over.
    A population is its typical model with a `spread`. Regimes are traced as the first of them.
    The `names` serve only in messages.
    """

    arrays: list[Array]
    code: Code
    spread: RandomEffects | None = None
    names: StateNames | None = None

    @staticmethod
    def of(
        model: Any, inputs: int, sensors: int | None = None, *, predictive: PredictiveMethod = None
    ) -> "TracedModel":
        """Trace the model as it is now, for data of these widths. A wrong shape raises.

        Without `sensors` it is traced for simulation, which may need no derivative. With
        `predictive`, that method of a distribution is traced too, or else its `sample`.
        """
        if isinstance(model, Population):
            typical = TracedModel.of(model.typical, inputs, sensors, predictive=predictive)
            spread = random_effects_of(model)
            whole = typical._replace(spread=spread)
            varying = frozenset(effect.array for effect in spread.layout.effects)
            kinked = sensors is not None and moves_a_kink(typical.code, varying)
            return whole.sampled() if kinked and model.nodes != 1 else whole
        return TracedModel._of(model, None, inputs, sensors, predictive, _METHODS)

    @staticmethod
    def of_dynamics(model: Model, states: int, inputs: int) -> "TracedModel":
        """Trace only the drift and the diffusion."""
        return TracedModel._of(model, states, inputs, 1, None, ("drift",))

    @staticmethod
    def of_row(model: Model, states: int, inputs: int, sensors: int) -> "TracedModel":
        """Trace only what acts at a row: the observation and the jump."""
        return TracedModel._of(model, states, inputs, sensors, None, ("observe", "jump"))

    @staticmethod
    def of_jump(model: Model, states: int, inputs: int) -> "TracedModel":
        """Trace only the jump."""
        return TracedModel._of(model, states, inputs, 1, None, ("jump",))

    @staticmethod
    def _of(
        model: Model,
        states: int | None,
        inputs: int,
        sensors: int | None,
        predictive: PredictiveMethod,
        parts: tuple[str, ...],
    ) -> "TracedModel":
        if parts != _METHODS:
            coefficients.refuse_hybrid(model, "A single `predict`, `update` or `jump`")
        if (known := model._traced()) is not None:
            return known
        # A single `predict` or `update` may leave out inputs that its methods do not read.
        if parts == _METHODS or inputs:
            coefficients.check_inputs(model, inputs)
        frozen, names = Frozen.of(model), model._names_of("state_names")
        arrays, fields = list(frozen.arrays), shapes_of([*map(jax.typeof, frozen.arrays)])
        traces: dict[str, Trace] = {}

        def trace(function: Callable, *shapes: tuple[int, ...], **options: Any) -> Any:
            def method(fields: list[Array], *args: Array) -> Any:
                own = frozen._replace(arrays=fields).thaw()
                own = own if function in (chain, with_first) else with_arrays(own._first_regime())
                return function(own, *args, **options)

            arguments = (jax.ShapeDtypeStruct(shape, working_dtype()) for shape in shapes)
            traced, places = traced_afresh(method, fields, *arguments), []
            for constant in traced.consts:
                closed_over = isinstance(constant, jax.core.Tracer)
                places.append(len(arrays) if closed_over else None)
                arrays.extend([constant] * closed_over)
            traces[function.__name__.removesuffix("_keeping_diagonal")] = Trace(
                traced, tuple(places)
            )
            return traced.out_avals[0]

        with without_debugging(), jax.default_matmul_precision("highest"), meshless():
            if states is None:
                (states,) = trace(coefficients.initial_keeping_diagonal, (), (inputs,)).shape
            point, size = ((), (states,), (inputs,)), 1
            if "observe" in parts:
                size = _trace_observation(trace, model, states, inputs, sensors, predictive)
            if "jump" in parts and model._defines("state_jump"):
                trace(coefficients.state_jump, *point)
            if parts == _METHODS and model._defines("state_jump_delay"):
                if not model._defines("state_jump"):
                    raise model._missing("state_jump(self, t, x, u)")
                trace(coefficients.state_jump_delay, *point)
            if "drift" in parts:
                trace(coefficients.drift, *point)
                trace(coefficients.diffusion, *point)
            if model._defines("jump_intensity") or model._defines("jump_size"):
                trace(coefficients.jump_intensity, *point)
                trace(coefficients.jump_size, *point)
            if model._defines("chain"):
                trace(chain, (), (0,), (0,))
                trace(with_first, (), (0,), (0,))
            shapes = shapes_of([*map(jax.typeof, arrays)])
            code = code_of(traces, shapes, Sizes(states, inputs, size))
            if code.has("state_jump_delay") and code.differs_by_regime("state_jump_delay"):
                raise TypeError(
                    "`state_jump_delay` reads a parameter that is in the `values` of `Regimes`. A "
                    "delay must be the same in every regime."
                )
            if sensors is not None:
                code.check_jacobians()
        return TracedModel(arrays, code, None, StateNames(names) if names else None)

    def state_name(self, index: int) -> str:
        """What a message calls a state."""
        names = self.names.names if self.names else ()
        return f"`{names[index]}`" if index < len(names) else f"`x[{index}]`"

    def with_fields(self, arrays: Sequence[Array]) -> "TracedModel":
        """A copy with new arrays for its fields. The methods must close over no traced value."""
        return jax.tree.unflatten(jax.tree.structure(self), arrays)

    @property
    def is_sampled(self) -> bool:
        """Whether it is a population whose effects are integrated out by importance sampling."""
        return self.spread is not None and self.spread.layout.sampled

    def sampled(self) -> "TracedModel":
        """The same population, with its effects integrated out by importance sampling."""
        assert self.spread is not None
        layout = dataclasses.replace(self.spread.layout, sampled=True)
        return self._replace(spread=self.spread._replace(layout=layout))

    def own_values(self, normals: Float[Array, " k"]) -> Float[Array, " k"]:
        """A series' individual parameter values, given its effects as standard normals."""
        assert self.spread is not None
        return self.spread.layout.values(self.arrays, self.spread.effects(normals))

    def with_values(self, layout: EffectLayout, values: Float[Array, " k"]) -> "TracedModel":
        """The model of one series, with individual values in place of the typical ones."""
        return self._replace(arrays=layout.placed(self.arrays, values), spread=None)

    def chain(self) -> tuple[Float[Array, "K K"], Float[Array, " K"]]:
        """The rates between regimes, with a diagonal of zeros, and their first probabilities."""
        if not self.code.has("chain"):
            return jnp.zeros((1, 1)), jnp.ones(1)
        rates, start = self.code("chain", *self.arrays, jnp.zeros(()), *jnp.zeros((2, 0)))
        return rates, start

    def in_regime(self, regime: Any) -> "TracedModel":
        """The model whose methods are those of this regime. Until then they are the first's."""
        if not self.code.has("chain"):
            return self
        own = self.code("with_first", *self.arrays, jnp.asarray(regime, float), *jnp.zeros((2, 0)))
        return self._replace(arrays=[*own, *self.arrays[len(own) :]])

    def jump_intensity(self, t: Array, x: Array, u: Array) -> Float[Array, ""]:
        """The intensity of random jumps."""
        return above_zero(self.code("jump_intensity", *self.arrays, t, x, u)[0])

    def jump_size(self, t: Array, x: Array, u: Array) -> tuple[Array, Float[Array, "d d"]]:
        """The mean and the covariance of a random jump."""
        mean, cov = self.code("jump_size", *self.arrays, t, x, u)
        return mean, cov

    def drift(self, t: Array, x: Array, u: Array) -> Float[Array, " d"]:
        """The drift."""
        return self.code("drift", *self.arrays, t, x, u)[0]

    def diffusion(self, t: Array, x: Array, u: Array) -> Float[Array, "d *m"]:
        """The diffusion, or its diagonal."""
        return self.code("diffusion", *self.arrays, t, x, u)[0]

    def observe(self, t: Array, x: Array, u: Array) -> Float[Array, " r"]:
        """The noise-free observation."""
        return self.code("observe", *self.arrays, t, x, u)[0]

    def observation_cov(self, t: Array, x: Array, u: Array) -> Float[Array, "r *r"]:
        """The covariance of the sensors' noise, or its diagonal."""
        return self.code("observation_cov", *self.arrays, t, x, u)[0]

    def initial(self, t: Array, u: Array) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The initial mean and covariance."""
        mean, cov = self.initial_keeping_diagonal(t, u)
        return mean, coefficients.as_matrix(cov)

    def initial_keeping_diagonal(self, t: Array, u: Array) -> tuple[Array, Float[Array, "d *d"]]:
        """The initial mean and covariance, with a diagonal one left as a vector."""
        mean, cov = self.code("initial", *self.arrays, t, u)
        return mean, cov

    def state_jump(self, t: Array, x: Array, u: Array) -> Float[Array, " d"]:
        """The state after a row's jump."""
        return self.code("state_jump", *self.arrays, t, x, u)[0]

    def state_jump_delay(self, t: Array, u: Array) -> Float[Array, ""]:
        """How long after its row a jump acts."""
        unused = jnp.zeros(self.code.sizes.states)
        return self.code("state_jump_delay", *self.arrays, t, unused, u)[0]

    def residual(self, y: Array, prediction: Array) -> Float[Array, " r"]:
        """The observation minus its prediction, with NaN where it is missing."""
        if not self.code.has("observation_residual"):
            return y - prediction
        missing = jnp.isnan(y)
        prediction = jnp.where(missing & ~jnp.isfinite(prediction), 0, prediction)
        arguments = (jnp.zeros(()), prediction, jnp.where(missing, prediction, y))
        found = self.code("observation_residual", *self.arrays, *arguments)[0]
        return jnp.where(missing, jnp.nan, found)

    def unwrapped(self, y: Array, centre: Array) -> Float[Array, " r"]:
        """The observation, with each angle moved by whole turns to lie nearest the `centre`."""
        if not self.code.has("observation_residual"):
            return y
        return distribution.unwrapped(y, centre, self.residual(y, centre))

    def whitened(
        self, t: Array, x: Array, u: Array, y: Array, noise_at: Array
    ) -> tuple[Array, Array]:
        """The whitened residuals, and their variances before scaling.

        The noise is that at the state `noise_at`. A missing entry gets 0 and 1.
        """
        present = ~jnp.isnan(y)
        residual = jnp.where(present, self.residual(y, self.observe(t, x, u)), 0)
        noise = self.observation_cov(t, noise_at, u)
        if noise.ndim == 1:
            variances = jnp.where(present, noise, 1)
        else:
            both = present[:, None] & present[None, :]
            lower, variances = ldl(jnp.where(both, noise, jnp.eye(len(present))))
            residual = solve_unit_lower(lower, residual[:, None])[:, 0]
        return residual * jax.lax.rsqrt(variances), variances

    def log_density(self, t: Array, x: Array, u: Array, y: Array) -> tuple[Array, Array]:
        """The log-density of the entries of `y` that are not NaN, and whether no state gives one.

        That is so if a sensor has no noise, or an entry is outside its distribution's support.
        """
        present = ~jnp.isnan(y)
        if self.code.has("observation_dist"):
            point = (t, x, jnp.concatenate([u, jnp.where(present, y, 1)]))
            outside = (present & ~self.of_dist(distribution.in_support, *point)[0]).any()
            total = jnp.where(present, self.log_densities(*point), 0).sum()
            return jnp.where(outside, -jnp.inf, total), outside
        residual, variances = self.whitened(t, x, u, y, x)
        terms = jnp.where(present, residual**2 + jnp.log(2 * jnp.pi * variances), 0)
        return -terms.sum() / 2, (variances == 0).any()

    def log_densities(self, t: Array, x: Array, u: Array) -> Float[Array, " r"]:
        """The log-density under `observation_dist` of each observation, held at the end of `u`."""
        return self.code("observation_dist", *self.arrays, t, x, u)[0]

    def of_dist(self, function: Callable, t: Array, x: Array, u: Array) -> list[Array]:
        """The results of a traced function of the module `distribution`."""
        return self.code(function.__name__, *self.arrays, t, x, u)


# What is traced of a model with regimes. Each takes a `t, x, u` only to be like the methods.


def chain(model: Any, *_: Array) -> tuple[Array, Array]:
    return model._chain()


def with_first(model: Any, regime: Array, *_: Array) -> list[Array]:
    return model._with_first(regime)


def _trace_observation(
    trace: Callable,
    model: Model,
    states: int,
    inputs: int,
    sensors: int | None,
    predictive: PredictiveMethod,
) -> int:
    """Trace the observation, and return the number of sensors."""
    point = ((), (states,), (inputs,))
    if model._defines("observation_dist"):
        size = _trace_dist(trace, model, states, inputs, sensors, predictive)
    else:
        (size,) = trace(coefficients.observe, *point).shape
        coefficients.check_sensors(model, size, size if sensors is None else sensors)
        trace(coefficients.observation_cov, *point, size=size)
    if model._defines("observation_residual"):
        trace(coefficients.observation_residual, (), (size,), (size,))
    return size


def _trace_dist(
    trace: Callable,
    model: Model,
    states: int,
    inputs: int,
    sensors: int | None,
    predictive: PredictiveMethod,
) -> int:
    """Trace what is needed of `observation_dist`, and return the number of sensors."""
    notes: dict[str, bool] = {}
    (size,) = trace(distribution.dist_shape, (), (states,), (inputs,), notes=notes).shape
    if notes["circular"]:
        trace(distribution.observation_residual, (), (size,), (size,))
    coefficients.check_sensors(model, size, size if sensors is None else sensors)
    with_key, with_observations = (
        ((), (states,), (inputs + n,)) for n in (distribution.KEY_PARTS, size)
    )
    if sensors is None:
        try:
            trace(distribution.dist_sample, *with_key)
        except distribution.LACKING as error:
            raise TypeError(
                f"`simulate` needs the distribution from `{type(model).__name__}.observation_dist` "
                f"to have a method `sample(key)`. {error}"
            ) from error
        return size
    for function in (
        distribution.observation_dist,
        distribution.in_support,
        distribution.dist_moments,
    ):
        trace(function, *with_observations, size=size)
    if predictive:
        # NumPyro's `StudentT.cdf` may import a package, whose warnings concern no filter.
        with contextlib.suppress(*distribution.LACKING), warnings.catch_warnings(action="ignore"):
            # On a circle the distribution function depends on the cut, so angles are sampled.
            if predictive == "cdf" and not (
                notes["circular"] or model._defines("observation_residual")
            ):
                with contextlib.suppress(*distribution.LACKING):
                    trace(distribution.dist_cdf, *with_observations, size=size)
                    return size
            trace(distribution.dist_sample, *with_key)
    return size
