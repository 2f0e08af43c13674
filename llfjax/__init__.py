"""Local Linearization filters for stochastic differential equations, in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from llfjax import datasets, models
from llfjax._core.data import Data
from llfjax._core.model import Model, param
from llfjax._core.status import FilterError, Status
from llfjax._estimation.diagnostics import Diagnostics, diagnose
from llfjax._estimation.fitting import fit
from llfjax._estimation.profile import Profile
from llfjax._estimation.result import FitResult
from llfjax._inference.augmentation import augment
from llfjax._inference.chunks import in_chunks
from llfjax._inference.devices import distribute
from llfjax._inference.filtering import filter, log_likelihood
from llfjax._inference.forecasting import forecast
from llfjax._inference.online import Prediction, Update, predict, update
from llfjax._inference.results import FilterResult, Forecast, SmoothResult
from llfjax._inference.simulation import Simulation, simulate
from llfjax._inference.smoothing import smooth
from llfjax._propagation.methods import LL, Adaptive, HighOrderLL, OneStep, Uniform

if TYPE_CHECKING:
    from llfjax import plot as plot

__all__ = [
    "LL",
    "Adaptive",
    "Data",
    "Diagnostics",
    "FilterError",
    "FilterResult",
    "FitResult",
    "Forecast",
    "HighOrderLL",
    "Model",
    "OneStep",
    "Prediction",
    "Profile",
    "Simulation",
    "SmoothResult",
    "Status",
    "Uniform",
    "Update",
    "augment",
    "datasets",
    "diagnose",
    "distribute",
    "filter",
    "fit",
    "forecast",
    "in_chunks",
    "log_likelihood",
    "models",
    "param",
    "predict",
    "simulate",
    "smooth",
    "update",
]


def __getattr__(name: str) -> ModuleType:
    # matplotlib is an extra, and slow to import.
    if name == "plot":
        return importlib.import_module("llfjax.plot")
    raise AttributeError(f"module 'llfjax' has no attribute {name!r}")
