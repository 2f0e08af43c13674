"""The same likelihoods from cd-dynamax and statsmodels."""

from types import SimpleNamespace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm.inference_ekf import (
    EKFHyperParams,
    extended_kalman_filter,
)
from statsmodels.tsa.statespace.mlemodel import MLEModel

import llfjax as llf
from benchmarks.speed.workloads import NEIGHBOURS


def _matrix(value: Any, size: int) -> jax.Array:
    return value if jnp.ndim(value) == 2 else value * jnp.eye(size)


def cd_dynamax_likelihood(model: llf.Model, data: llf.Data, rtol: Any) -> jax.Array:
    """The log-likelihood from cd-dynamax's first-order EKF, with adaptive Tsit5 steps."""
    if data.is_batch:
        return jax.vmap(lambda series: cd_dynamax_likelihood(model, series, rtol))(data)
    none = jnp.zeros(0)
    mean, cov = model.initial(data.t0, none)
    size, sensors = len(mean), data.ys.shape[1]
    noise = _matrix(model.diffusion(data.t0, mean, none), size)
    sensor_cov = _matrix(model.observation_cov(data.t0, mean, none), sensors)

    def functions(**named: Any) -> SimpleNamespace:
        return SimpleNamespace(**{name: SimpleNamespace(f=f) for name, f in named.items()})

    parameters = SimpleNamespace(
        initial=functions(mean=lambda: mean, cov=lambda: _matrix(cov, size)),
        dynamics=functions(
            drift=lambda x, u, t: model.drift(t, x, none),
            diffusion_coefficient=lambda x, u, t: noise,
            diffusion_cov=lambda x, u, t: jnp.eye(noise.shape[1]),
        ),
        emissions=functions(
            emission_function=lambda x, u, t: model.observe(t, x, none),
            emission_cov=lambda x, u, t: sensor_cov,
        ),
    )
    solver = {
        "solver": diffrax.Tsit5(),
        "stepsize_controller": diffrax.PIDController(rtol=rtol, atol=rtol / 100),
        "max_steps": 128,
    }
    options = EKFHyperParams(state_order="first", diffeqsolve_settings=solver)
    return extended_kalman_filter(
        parameters, data.ys, data.ts[:, None], options, output_fields=[], warn=False
    ).marginal_loglik


class StatsmodelsCompartments(MLEModel):
    """`workloads.Compartments`, discretized by Van Loan's block exponential."""

    def __init__(self, data: llf.Data) -> None:
        super().__init__(np.asarray(data.ys), k_states=7)
        self.gap = float(data.ts[1] - data.ts[0])
        self["design"], self["selection"] = np.eye(7)[::6], np.eye(7)
        self.ssm.initialize_known(np.zeros(7), np.eye(7))

    def update(self, params: np.ndarray, **options: Any) -> np.ndarray:
        """Set the matrices from the model's parameters, in the order of its fields."""
        params = super().update(params, **options)
        exchange, process_noise, observation_noise = params[7:]
        drift = exchange * NEIGHBOURS - np.diag(params[:7])
        block = np.block([[drift, process_noise**2 * np.eye(7)], [0 * drift, -drift.T]])
        transition, noise = np.hsplit(scipy.linalg.expm(self.gap * block)[:7], 2)
        self["transition"], self["state_cov"] = transition, noise @ transition.T
        self["obs_cov"] = observation_noise**2 * np.eye(2)
        return params
