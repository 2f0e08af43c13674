"""The paper's experiment (its section 6): simulate, filter, and measure the errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from tqdm import tqdm

import llfjax as llf
from benchmarks import study
from llfjax import models

ROWS, BATCHES = 10, 20
STEPS = {f"1/{count}": 1 / count for count in (64, 128, 256, 512)}
# Each example with the tolerance of its adaptive filter.
EXAMPLES = {"Example1": 5e-9, "Example2": 5e-8, "Example3": 5e-8, "Example4": 1e-7}
# A simulation and five filters for each example, the conventional filter for the first two, and
# six filters for the replica of the first.
RUNS = 4 * 6 + 2 + 6


class Size(NamedTuple):
    series: int
    step: float


FULL, QUICK = Size(2000, 1e-4), Size(40, 1e-3)


class Interval(NamedTuple):
    """A mean over the series at each observation, and the half-width of its 90% interval."""

    centre: np.ndarray
    half_width: np.ndarray


# By filter, then by quantity.
Errors = dict[str, dict[str, Interval]]


class Result(NamedTuple):
    """`ours` follows the paper's text, and `replica` what its tables seem to have measured."""

    ours: Errors
    replica: Errors
    steps: dict[str, Interval]


class ReversedSlope(models.Example1):
    """Example 1 with the sign of ∂g/∂t reversed, which gives the paper's printed errors."""

    def diffusion(self, t: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.sigma * jnp.sqrt(2 * jax.lax.stop_gradient(t) - t) * x


def run(name: str, size: Size, bar: tqdm) -> Result:
    """The errors of every filter on one example."""
    model, key = getattr(models, name)(), jax.random.key(list(EXAMPLES).index(name))
    options: dict[str, Any] = {
        "paths": size.series,
        "scheme": study.SCHEMES[name],
        "step": size.step,
    }
    data = llf.simulate(model, model.t0 + np.arange(ROWS), key=key, **options).data
    bar.update()

    is_linear = name in ("Example1", "Example2")
    methods = {label: llf.LL(steps=llf.Uniform(h)) for label, h in STEPS.items()}
    methods["adaptive"] = study.paper_filter(EXAMPLES[name])
    if is_linear:
        methods["conventional"] = llf.LL(steps=llf.OneStep())

    def filtered(model: llf.Model) -> dict[str, Any]:
        results = {}
        for label, method in methods.items():
            results[label] = llf.filter(model, data, method=method)
            bar.update()
        return results

    ours = filtered(model)
    replica = filtered(ReversedSlope()) if name == "Example1" else ours
    exact = models.exact_filter(model, data) if is_linear else ours["adaptive"]
    return Result(
        {label: errors(result, exact) for label, result in ours.items()},
        {label: errors(result, exact, recentred=True) for label, result in replica.items()},
        {
            kind: interval(np.asarray(getattr(ours["adaptive"], f"{kind}_steps"))[:, 1:])
            for kind in ("accepted", "rejected")
        },
    )


def errors(result: Any, exact: Any, *, recentred: bool = False) -> dict[str, Interval]:
    """The norm of the error of each moment. `recentred` takes `V − y yᵀ` for the covariance."""

    def moments(result: Any, stage: str) -> tuple[np.ndarray, np.ndarray]:
        mean, cov = (np.asarray(getattr(result, stage + name))[:, 1:] for name in ("mean", "cov"))
        if recentred:
            cov = cov - mean[..., :, None] * mean[..., None, :]
        return mean, cov.reshape(*mean.shape[:2], -1)

    return {
        stage + name: interval(np.linalg.norm(value - truth, axis=-1))
        for stage in ("predicted_", "")
        for name, value, truth in zip(
            ("mean", "cov"), moments(result, stage), moments(exact, stage), strict=True
        )
    }


def interval(values: np.ndarray) -> Interval:
    """Student's 90% interval from the means of 20 batches of series."""
    means = values.reshape(BATCHES, -1, values.shape[-1]).mean(1)
    quantile = stats.t.ppf(0.95, BATCHES - 1)
    return Interval(means.mean(0), quantile * means.std(0, ddof=1) / BATCHES**0.5)


def order(errors: Errors, quantity: str) -> np.ndarray:
    """The slope of the error against the step, on logarithmic axes, at each observation."""
    centres = [errors[label][quantity].centre for label in STEPS]
    return np.polyfit(np.log2(list(STEPS.values())), np.log2(centres), 1)[0]
