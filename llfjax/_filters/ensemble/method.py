"""The method `Ensemble`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from llfjax._base import backend
from llfjax._base.arrays import as_float, as_numbers, check_count, check_key, is_traced
from llfjax._base.memory import check_room
from llfjax._base.stored import Stored
from llfjax._data.data import Data
from llfjax._filters.ensemble import recursion
from llfjax._filters.ensemble.crossing import crossed
from llfjax._filters.ensemble.inflation import Watch
from llfjax._filters.ensemble.localization import Localization
from llfjax._filters.ensemble.recursion import EnsembleOptions, EnsembleRecursion, State
from llfjax._filters.forward_pass import unless_failed
from llfjax._filters.interface import AbstractFilter, Prepared
from llfjax._filters.programs import Call, Program
from llfjax._model import coefficients
from llfjax._model.diffuse import refuse_diffuse
from llfjax._model.model import Model
from llfjax._model.population import Population
from llfjax._model.traced import TracedModel
from llfjax._transitions.paths.gap import Gap, Sampler, sampler_of
from llfjax._transitions.paths.steps import branch


class EnsembleBelief(NamedTuple):
    """The members, the key of their next move, and what the adaptive inflation has learned."""

    members: Float[Array, "count d"]
    key: Array
    excess: Float[Array, ""]


class Ensemble(AbstractFilter, Stored):
    """An ensemble square-root Kalman filter, for models with too many states for a covariance.

    Its time and memory grow in proportion to the states, and it forms no matrix of their number
    squared. The key decides its draws, and at a fixed key the likelihood has a gradient. On a
    linear model it tends to the Kalman filter as the count grows. It chooses its own steps.

    Args:
        count: The number of members. Without localization it must exceed the number of directions
            in which errors grow.
        key: A JAX random key. A new one compiles nothing.
        inflation: A factor on the spread after each observed row. `None` adapts it to the
            innovations, and tends to 1 as the count grows.
        localization: A `Localization`, with which some tens of members serve any number of states.
        lag: How many later observed rows `smooth` takes in.
        members: Whether results keep the members. Without them they have no `cov`.
    """

    count: int = eqx.field(static=True)
    _key: Array = eqx.field(repr=False)
    inflation: Float[Array, ""] | None
    localization: Localization | None
    lag: int = eqx.field(static=True)
    members: bool = eqx.field(static=True)

    def __init__(
        self,
        count: int,
        *,
        key: PRNGKeyArray,
        inflation: ArrayLike | None = None,
        localization: Localization | None = None,
        lag: int = 10,
        members: bool = True,
    ) -> None:
        check_count("count", count, 2)
        check_count("lag", lag, 0)
        check_key(key)
        if inflation is not None and not _is_inflation(inflation):
            raise ValueError(
                f"`inflation` multiplies the spread, so it must be one number, 1 or more, or "
                f"`None` to adapt, not {inflation!r}."
            )
        if not isinstance(localization, Localization | None):
            raise TypeError(
                "`localization` must be a `Localization(radius, states=, sensors=)`, not "
                f"{localization!r}."
            )
        self.count, self._key = int(count), jax.random.bits(key, (2,), jnp.uint32)
        self.inflation = None if inflation is None else as_float(as_numbers(inflation, "inflation"))
        self.localization, self.lag, self.members = localization, int(lag), bool(members)

    def init(self, model: Model, t: Array, u: Array) -> EnsembleBelief:
        mean, cov = coefficients.initial_keeping_diagonal(model, as_float(t), as_float(u))
        x = _first(self._key, mean, cov, self.count)
        return EnsembleBelief(x.T, branch(self._key, 0), jnp.zeros(()))

    def predict(
        self, model: Model, belief: EnsembleBelief, t0: Array, t1: Array, u: Array
    ) -> EnsembleBelief:
        t0, t1, u = map(as_float, (t0, t1, u))
        sampler = sampler_of(model, TracedModel.of_dynamics(model, belief.members.shape[1], len(u)))
        return _predicted(Gap(sampler, t0, u, None), t1 - t0, belief)

    def update(
        self, model: Model, belief: EnsembleBelief, t: Array, y: Array, u: Array
    ) -> tuple[EnsembleBelief, Array]:
        t, y, u = map(as_float, (t, y, u))
        traced = TracedModel.of_row(model, belief.members.shape[1], len(u), len(y))
        sampler = sampler_of(model, traced)
        return _updated(sampler, self._options(sampler), belief, t, y, u)

    def moments(self, belief: EnsembleBelief) -> tuple[Array, Array]:
        return belief.members.mean(0), jnp.atleast_2d(jnp.cov(belief.members.T))

    def jump(self, model: Model, belief: EnsembleBelief, t: Array, u: Array) -> EnsembleBelief:
        traced = TracedModel.of_jump(model, belief.members.shape[1], len(u := as_float(u)))
        gap = Gap(sampler_of(model, traced), as_float(t), u, None)
        return belief._replace(members=recursion.jumped(gap, belief.members.T).T)

    def _prepare(self, program: Program, model: Any, data: Data) -> Prepared:
        if isinstance(model, Population):
            raise TypeError(
                "An ensemble cannot integrate out a population's effects. Use it on one series' "
                "own model, from `individuals(population, data).model(series)`."
            )
        if self._extends(Ensemble):
            return super()._prepare(program, model, data)
        if program is Program.PATHS:
            raise TypeError(
                "An ensemble gives no `sample_paths`. With a `lag` as long as the data, each of "
                "the `members` of `smooth` is a path."
            )
        coefficients.refuse_hybrid(model, "An ensemble")
        traced = TracedModel.of(model, data.inputs.shape[-1], data.ys.shape[-1])
        refuse_diffuse(traced, "`Ensemble`")
        if program is Program.SMOOTH or (self.members and not program.scalar):
            other = "" if program is Program.SMOOTH else ", or `members=False`"
            size = 2 * data.ts.size * self.count * traced.code.sizes.states
            check_room(size, "The members", f"Take fewer rows at a time{other}.")
        reach = _reach(self.lag, data) if program is Program.SMOOTH else 0
        # Each delayed jump has a row of its own.
        reach *= 1 + traced.code.has("state_jump_delay")
        own = EnsembleRecursion(self.count, self.lag, reach, self.members)
        return Prepared(own, traced, Call(self._options(sampler_of(model, traced))))

    @property
    def _likelihood_kind(self) -> Any:
        return self.count, *(np.asarray(own).tobytes() for own in jax.tree.leaves(self))

    def _options(self, sampler: Sampler) -> EnsembleOptions:
        """The run-time options. It raises if the model's sensors do not suit them."""
        code, localization = sampler.model.code, self.localization
        if code.has("observation_dist"):
            raise TypeError(
                "An ensemble needs `observe` and `observation_cov`, but the model has an "
                "`observation_dist`. State its mean and variance by those, or use another method."
            )
        if localization is not None and localization._sizes != code.sizes[::2]:
            raise ValueError(
                "The `Localization` has coordinates for {} states and {} sensors, but the model "
                "has {} and {}.".format(*localization._sizes, *code.sizes[::2])
            )
        if localization is not None and code.trace("observation_cov").out_avals[0].ndim > 1:
            raise ValueError(
                "Under `Localization` the sensors' noises must be independent. Have "
                "`observation_cov` return their variances, as a vector or one number."
            )
        return EnsembleOptions(
            self._key, self.inflation, localization, sampler.lower, sampler.upper
        )


def _is_inflation(value: Any) -> bool:
    # Text, such as "adaptive", must get the message that names `None`.
    if isinstance(value, str):
        return False
    factor = as_numbers(value, "inflation")
    return not factor.shape and (is_traced(factor) or 1 <= factor < np.inf)


def _reach(lag: int, data: Data) -> int:
    """The most rows that lie between any row and the last of the `lag` observed ones after it."""
    if is_traced(data) or not getattr(data.ys, "is_fully_addressable", True):
        return 2 * lag
    most, observed = 0, ~np.isnan(np.asarray(data.ys)).all(-1)
    for own in observed.reshape(-1, observed.shape[-1]):
        if len(places := np.flatnonzero(own)) and lag:
            last = places[np.minimum(np.cumsum(own) + lag, len(places)) - 1]
            most = max(most, int((last - np.arange(len(own))).max()))
    return max(most, lag)


_first = jax.jit(recursion.first_members, static_argnums=3)


@backend.jit
def _predicted(gap: Gap, span: Array, belief: EnsembleBelief) -> EnsembleBelief:
    with jax.default_matmul_precision("highest"):
        moved = crossed(gap, span, belief.key, belief.members.T, jnp.full((), np.inf, float))
    members = unless_failed(moved.status | (span < 0), moved.members.T)
    return belief._replace(members=members, key=branch(belief.key, 1))


@backend.jit
def _updated(
    sampler: Sampler, options: EnsembleOptions, belief: EnsembleBelief, *row: Array
) -> Any:
    watch = Watch.first(len(row[1]))._replace(excess=belief.excess)
    state = State(belief.members.T[:, None], jnp.zeros(()), watch)
    with jax.default_matmul_precision("highest"):
        after, density, _, status = recursion.assimilated(sampler, options, state, *row)
    moved = belief._replace(members=after.members[:, 0].T, excess=after.watch.excess)
    moved = jax.tree.map(lambda *both: jnp.where(jnp.isnan(row[1]).all(), *both), belief, moved)
    return unless_failed(status, moved), jnp.where(status, -np.inf, density)
