"""The verbs `filter` and `log_likelihood`."""

from typing import Any

from jaxtyping import Array, Float

from llfjax._api.factored import result_of
from llfjax._api.fields import fields_of, rows_of
from llfjax._api.individuals import with_individual_parameters
from llfjax._api.monte_carlo import ParticleFilterResult
from llfjax._api.predictive import Predictive, StoredPredictive
from llfjax._api.results import DistFilterResult, FilterResult
from llfjax._api.runner.launch import launch
from llfjax._api.runner.matching import matched
from llfjax._api.runner.placement import in_numpy_or_jitted
from llfjax._data.data import Data
from llfjax._filters.gaussian.methods import DEFAULT_METHOD
from llfjax._filters.interface import AbstractFilter
from llfjax._filters.programs import Program
from llfjax._model.model import Model
from llfjax._model.population import Population


def filter(
    model: Model | Population,
    data: Data,
    *,
    method: AbstractFilter = DEFAULT_METHOD,
    throw: bool = True,
) -> FilterResult:
    """The state at each row, given the observations up to that row.

    Args:
        model: The model. A population gives each series its own parameters.
        data: One series or a batch.
        method: How to predict between rows.
        throw: Whether a failure raises. Under `jit`, `vmap` or `grad` it cannot: check `status`.

    Raises:
        FilterError: The filter failed, and `throw` is set.
        ValueError: The model gives a wrong shape or a covariance that is not one.
    """
    data = matched(model, data)
    model, own = with_individual_parameters(model, data, method)
    values, report, program = launch(Program.FILTER, model, own, method, throw=throw)
    fields: dict[str, Any] = fields_of(model, own, data.ts, data.inputs, values) | {
        "predicted_mean": values.rows.predicted_mean,
        "predicted_cov": values.rows.predicted_cov,
        "innovation": values.innovation,
        "innovation_cov": values.rows.observation_cov,
        "log_likelihood": values.log_likelihood,
        "log_density": values.log_density,
        "status": report.status,
        "failed_at": report.row,
        "data": data,
        "_times": None,
    }
    assert report.steps is not None
    fields["accepted_steps"], fields["rejected_steps"] = report.steps
    kind: Any = FilterResult
    if values.sampled is not None:
        kind, fields["error"] = ParticleFilterResult, values.error
        fields["_predictive"] = StoredPredictive(values.sampled.observations)
    elif isinstance(fields.get("_fitted"), Predictive):
        before = rows_of(data.ts, data.inputs, *values.rows[2:4], values.before, values.predicted)  # type: ignore[call-arg]
        kind = DistFilterResult
        fields["_predictive"] = Predictive(fields["_fitted"].model, before, data.ys)
    elif values.below is not None:
        kind, fields["_predictive"] = DistFilterResult, StoredPredictive(_twice(values.below))
    elif values.standardized is not None:
        fields["_standardized"] = values.standardized
    return result_of(kind, program, fields)


@in_numpy_or_jitted
def _twice(values: Array) -> Array:
    return values[..., None].repeat(2, -1)


def log_likelihood(
    model: Model | Population, data: Data, *, method: AbstractFilter = DEFAULT_METHOD
) -> Float[Array, "*batch"]:
    """The log-density of the observations, the 2π constant included: one number for each series.

    It stores nothing for each row. Where the filter fails it is `-inf`, with a gradient of zero,
    and `filter` gives the cause.

    Args:
        model: The model. A population's effects are integrated out, and `individuals` gives the
            cause of a failure.
        data: One series or a batch.
        method: How to predict between rows.

    Raises:
        ValueError: The model gives a wrong shape or a covariance that is not one.
    """
    return launch(Program.LIKELIHOOD, model, data, method, throw=False).values
