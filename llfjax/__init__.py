"""Local Linearization filters for stochastic differential equations, in JAX."""

from llfjax._core.data import Data
from llfjax._core.model import Model, param
from llfjax._core.status import FilterError, Status

__all__ = [
    "Data",
    "FilterError",
    "Model",
    "Status",
    "param",
]
