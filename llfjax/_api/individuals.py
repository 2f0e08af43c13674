"""The verb `individuals`, and each series' own parameters for the other verbs."""

from collections.abc import Hashable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from llfjax._api.results import frame_by_series
from llfjax._api.runner.checks import raise_failure
from llfjax._api.runner.launch import launch
from llfjax._api.runner.placement import in_numpy_or_jitted
from llfjax._base.arrays import as_float, is_traced, namespace
from llfjax._base.status import FilterError, Status
from llfjax._base.stored import Stored
from llfjax._data.data import Data, check_known
from llfjax._data.marked import individual_data
from llfjax._data.series import place_of
from llfjax._filters.effects.programs import EffectModes
from llfjax._filters.effects.rules import CHOSEN, LAPLACE
from llfjax._filters.gaussian.methods import DEFAULT_METHOD
from llfjax._filters.interface import AbstractFilter
from llfjax._filters.programs import Program, Report
from llfjax._model.frozen import Frozen
from llfjax._model.model import Model
from llfjax._model.population import Population, random_effects_of, typical_of


class Individuals(eqx.Module, Stored):
    """What `individuals` returns. The numbers of a series that failed are NaN.

    The dictionaries have the keys `names`, and an entry for each series. Errors take the
    population's own parameters as known.

    Attributes:
        names: The parameters that vary.
        estimates: Their conditional modes, given each series' observations.
        standard_errors: The standard errors of the estimates, from the curvature at the mode.
        effects: The random effects that give the estimates.
        effects_cov: `(k, k)` for each series, the covariance of its effects.
        log_likelihood: The log-likelihood of each series, with its effects integrated out.
        status: A `Status` code for each series.
        data: The data.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    estimates: dict[str, Float[Array, "*batch"]]
    standard_errors: dict[str, Float[Array, "*batch"]]
    effects: dict[str, Float[Array, "*batch"]]
    effects_cov: Float[Array, "*batch k k"]
    log_likelihood: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    data: Data
    # Every array has the batch's axis, so that chunks and selected series keep the population.
    _population: Any

    @property
    def shrinkage(self) -> dict[str, float]:
        """For each effect, 1 less the root mean square of its estimates over its `std`.

        Near 0 the observations determine the effect, and near 1 they say little of it. Series
        without observations are left out.
        """
        check_known(self, "shrinkage")
        spread = random_effects_of(self._first())
        std = np.concatenate([np.ravel(spread.std[key]) for key in spread.layout.keys])
        used = ~np.isnan(np.asarray(self.data.ys)).all((-2, -1)) & (np.asarray(self.status) == 0)
        effects = np.array([np.asarray(self.effects[name])[used] for name in self.names])
        with np.errstate(invalid="ignore", divide="ignore"):
            sizes = np.sqrt((effects**2).sum(1) / used.sum())
            shrinkage = np.where(std > 0, 1 - sizes / std, 1)
        return dict(zip(self.names, shrinkage.tolist(), strict=True))

    def model(self, series: Hashable | None = None) -> Any:
        """The plain model of one series, given by its name, or by position if it has none."""
        check_known(self, "model")
        place = place_of(self.data, series) if self.data.is_batch else ()
        population = self._first()
        values = as_float([np.asarray(self.estimates[name])[place] for name in self.names])
        frozen = Frozen.of(population.typical)
        arrays = random_effects_of(population).layout.placed(frozen.arrays, values)
        return frozen._replace(arrays=arrays).thaw()

    def to_frame(self, *, backend: Literal["pandas", "polars"] | None = None) -> Any:
        """A frame with a row for each series, under its name.

        Each parameter has a column of its own, then `<name>_std` and `<name>_effect`.
        """
        check_known(self, "to_frame")
        tables = {"": self.estimates, "_std": self.standard_errors, "_effect": self.effects}
        columns = {name + end: table[name] for name in self.names for end, table in tables.items()}
        return frame_by_series(
            self.data, columns | {"log_likelihood": self.log_likelihood}, backend
        )

    def _first(self) -> Population:
        place = (0,) * np.ndim(self.status)
        arrays, rest = eqx.partition(self._population, eqx.is_array)
        return eqx.combine(jax.tree.map(lambda own: np.array(np.asarray(own)[place]), arrays), rest)


def individuals(
    population: Population,
    data: Data,
    *,
    method: AbstractFilter = DEFAULT_METHOD,
    throw: bool = True,
) -> Individuals:
    """Each series' own parameters: the conditional modes, or empirical Bayes estimates.

    They are the most probable ones, given the series' observations and the population.

    Args:
        population: The population, such as the `model` of its fit.
        data: One series or a batch. They need not be those that were fitted.
        method: The filter.
        throw: Whether a failure raises, where the values are known.

    Raises:
        FilterError: A series has no likelihood. The error names it, with the cause.
    """
    if not isinstance(population, Population):
        hint = " Pass its `.model`." if hasattr(population, "converged") else ""
        raise TypeError(
            f"`individuals` takes a `Population`, not {type(population).__name__}.{hint}"
        )
    found, report, _ = launch(Program.MODES, population, data, method, throw=False, rule=LAPLACE)
    summed, ended, _ = launch(Program.MODES, population, data, method, throw=False, rule=CHOSEN)
    if throw and not is_traced(ended):
        _raise_cause(population, data, method, found, report)
        _raise_cause(population, data, method, summed, ended)
    found, status = _joined(found, report, summed, ended)
    names, batch = population.effects, status.shape

    def by_name(table: Array) -> dict[str, Array]:
        return {name: table[..., index] for index, name in enumerate(names)}

    arrays, rest = eqx.partition(population, eqx.is_array)
    copies = jax.tree.map(lambda own: jax.numpy.broadcast_to(own, (*batch, *own.shape)), arrays)
    tables = map(by_name, (found.values, found.errors, found.effects))
    own: Any = (*tables, found.effects_cov, found.log_likelihood, status, data)
    own += (eqx.combine(copies, rest),)
    return Individuals(names, *own)


def with_individual_parameters(
    model: Any, data: Data, method: AbstractFilter, rng: np.random.Generator | None = None
) -> tuple[Model, Data]:
    """A plain model and its data. For a population, the data carry each series' own parameters:
    the most probable, or with `rng` a draw from the normal about those."""
    if not isinstance(model, Population):
        return typical_of(model), data
    found, report, _ = launch(Program.MODES, model, data, method, throw=False, rule=LAPLACE)
    layout = random_effects_of(model).layout
    if rng is not None:
        variances, axes = np.linalg.eigh(np.nan_to_num(found.effects_cov))
        normals = np.sqrt(np.maximum(variances, 0)) * rng.normal(size=variances.shape)
        effects = as_float(np.asarray(found.effects) + (axes @ normals[..., None])[..., 0])
        found = found._replace(values=_values(layout, Frozen.of(model.typical).arrays, effects))
    return model.typical, individual_data(data, _to_filter_with(found, report), layout)


@jax.jit
def _values(layout: Any, arrays: list[Array], effects: Array) -> Array:
    return jax.numpy.vectorize(lambda own: layout.values(arrays, own), signature="(k)->(k)")(
        effects
    )


@in_numpy_or_jitted
def _to_filter_with(found: EffectModes, report: Report) -> Array:
    """Each series' parameters, or those at which it failed, so that the filter names the cause."""
    xp, status = namespace(found), report.status[..., None]
    failing = xp.where(status == Status.mode_not_found, np.nan, found.at_failure)
    return xp.where(status == Status.ok, found.values, failing)


@in_numpy_or_jitted
def _joined(
    found: EffectModes, report: Report, summed: EffectModes, ended: Report
) -> tuple[EffectModes, Array]:
    xp = namespace(found)
    status = xp.where(report.failed, report.status, ended.status)

    def blanked(values: Array) -> Array:
        return xp.where(xp.expand_dims(status, (*range(status.ndim, values.ndim),)), np.nan, values)

    total = xp.where(status, -np.inf, summed.log_likelihood)
    return jax.tree.map(blanked, found)._replace(log_likelihood=total), status


def _raise_cause(
    population: Population, data: Data, method: AbstractFilter, found: EffectModes, report: Report
) -> None:
    try:
        raise_failure(data, report)
    except FilterError as first:
        if first.status is Status.mode_not_found:
            raise
        own = individual_data(
            data, _to_filter_with(found, report), random_effects_of(population).layout
        )
        try:
            launch(Program.FILTER, population.typical, own, method, throw=True)
        except FilterError as error:
            first = error
        if getattr(found.at_failure, "is_fully_addressable", True):
            values = np.asarray(found.at_failure)[() if first.series is None else first.series]
            pairs = zip(population.effects, values, strict=True)
            listed = ", ".join(f"`{name}` = {value:.4g}" for name, value in pairs)
            first.add_note(f"That is with {listed}, which the effects of this series can reach.")
        raise first from None
