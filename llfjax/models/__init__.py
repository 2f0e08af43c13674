"""Ready-made models.

In all of them `observation_noise` is the standard deviation of the sensors, a number or one for
each sensor, and `fit` leaves `initial_mean` and `initial_cov` as they are.
"""

from llfjax.models._exact import exact_filter
from llfjax.models._linear import LinearSDE
from llfjax.models._neural import NeuralDrift
from llfjax.models._oscillators import FitzHughNagumo, Lorenz63, Lorenz96, LotkaVolterra
from llfjax.models._paper import Example1, Example2, Example3, Example4
from llfjax.models._scalar import CIR, GeometricBrownianMotion, OrnsteinUhlenbeck

__all__ = [
    "CIR",
    "Example1",
    "Example2",
    "Example3",
    "Example4",
    "FitzHughNagumo",
    "GeometricBrownianMotion",
    "LinearSDE",
    "Lorenz63",
    "Lorenz96",
    "LotkaVolterra",
    "NeuralDrift",
    "OrnsteinUhlenbeck",
    "exact_filter",
]
