"""What gives draws of a model's parameters, and running a verb at each."""

import abc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from llfjax._api.individuals import with_individual_parameters
from llfjax._api.runner.placement import is_plain
from llfjax._base.arrays import check_count, check_key, generator_of
from llfjax._base.progress import progress_bar
from llfjax._base.status import ApproximationWarning, warn_of_approximation
from llfjax._data.data import Data
from llfjax._filters.gaussian.methods import DEFAULT_METHOD
from llfjax._filters.interface import AbstractFilter, check_method
from llfjax._model.frozen import Frozen
from llfjax._model.population import Population, typical_of
from llfjax._model.traced import TracedModel
from llfjax._model.view import ModelView
from llfjax._transitions.paths.gap import bounds_of

# The shares of failures from which a result has a warning, and is refused.
_NOTED, _REFUSED = 0.01, 0.5


class Estimate(abc.ABC):
    """A fit or a posterior: a model whose parameters are uncertain."""

    @abc.abstractmethod
    def draws(self, count: int, *, key: PRNGKeyArray) -> Any:
        """Draws of the parameters, as a model with a leading axis."""

    @property
    @abc.abstractmethod
    def _central(self) -> tuple[Any, AbstractFilter]:
        """One model in the midst of the draws, and the method that found it."""


def central_of(model: Any) -> Any:
    """The central model of a fit or a posterior, and anything else as it is."""
    return model._central[0] if isinstance(model, Estimate) else model


def arrays_of(source: Estimate, count: int, key: Any, others: Any = None) -> list[np.ndarray]:
    """The arrays of so many draws, in the order of a traced model's."""
    if key is None:
        raise TypeError(
            f"A `{type(source).__name__}` in place of a model needs `key=`, to draw its parameters "
            "with. To take a fit's as known, pass its `.model`."
        )
    check_key(key)
    if not is_plain((key, others)):
        raise TypeError(
            "A fit in place of a model runs its own loop, so it cannot be used under `jit`, `vmap` "
            "or `grad`. Map the verb over its `draws` instead."
        )
    return [*map(np.asarray, Frozen.of(source.draws(count, key=jax.random.fold_in(key, 1))).arrays)]


class Draws:
    """The draws for one call of a verb.

    Attributes:
        count: How many to take.
        central: The model, the data and the method, at the estimates.
        traced: That model, with a sampler for its observations.
        rng: A generator that the key has seeded.
    """

    def __init__(
        self, source: Estimate, data: Data, method: Any, key: Any, count: int | None = None
    ) -> None:
        self._model, own = source._central
        self._method: Any = own if method is DEFAULT_METHOD else method
        check_method(self._method)
        self._is_population = isinstance(self._model, Population)
        usual = 64 if self._method._is_monte_carlo else 128 if self._is_population else 512
        self.count = usual if count is None else count
        check_count("draws", self.count, 2)
        self._source, self._data, self._key = source, data, key
        self._arrays = arrays_of(source, self.count, key, data)
        self.rng = generator_of(key)
        self.central = (*with_individual_parameters(self._model, data, self._method), self._method)
        widths = (data.inputs.shape[-1], data.ys.shape[-1])
        self.traced = TracedModel.of(typical_of(self._model), *widths, predictive="sample")

    def each(self, run: Callable[..., Any], most: int | None = None) -> Iterator[Any]:
        """`run(index, model, data, method)` at each draw, or `None` where the model is invalid."""
        arrays, bounds = self._arrays, bounds_of(self._model, self.traced)
        frozen = Frozen.of(self._model)
        with progress_bar("draws", True, self.count, unit=" draws") as bar:
            for index in range(most or self.count):
                if index and index % self.count == 0:
                    arrays = arrays_of(
                        self._source, self.count, jax.random.fold_in(self._key, index)
                    )
                own: Any = jax.device_put([array[index % self.count] for array in arrays])
                method = self._method
                if self._is_population:
                    model = frozen._replace(arrays=own).thaw()
                else:
                    # A view is not traced again.
                    model = ModelView(self.traced.with_fields(own), bounds)
                if method._is_monte_carlo:
                    key = jax.random.fold_in(method.key, index)
                    method = eqx.tree_at(lambda own: own.key, method, key)
                with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
                    try:
                        found = run(
                            index,
                            *with_individual_parameters(model, self._data, method, self.rng),
                            method,
                        )
                    except ValueError:
                        found = None
                yield found
                bar.update()

    def report(self, failed: float, *, enough: bool = True) -> None:
        """Warn of the share of draws and paths that were left out, or raise."""
        message = (
            f"The filter or a simulated path failed at {failed:.0%} of the draws. Bound the "
            "parameters to where the model is valid. If a state must stay in a range, as under a "
            "square root, give the model an attribute `state_bounds = (lower, upper)`."
        )
        if failed > _REFUSED or not enough:
            raise ValueError(message)
        if failed > _NOTED:
            warn_of_approximation(f"{message} Those draws are left out.")
