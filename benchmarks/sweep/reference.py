"""The moment equations in NumPy, solved by SciPy's Radau within a budget of steps."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import Radau


class Reference(NamedTuple):
    """The moments at the end, and the largest size of each state on the way."""

    outcome: str
    mean: np.ndarray
    cov: np.ndarray
    largest_mean: np.ndarray
    largest_spread: np.ndarray


def _rates(sde: Any, gaussian: bool, t: float, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    (f, a, second, third), (g, b, *bent) = sde.expansion(t, mean)
    size, flat = len(mean), cov.ravel()
    noise = g @ g.T + (b @ cov).reshape(size, -1) @ b.reshape(size, -1).T
    if gaussian:
        f = f + 0.5 * second.reshape(size, -1) @ flat
        a = a + 0.5 * third.reshape(size, size, -1) @ flat
        if bent:
            noise = noise + (bent[0].reshape(*g.shape, -1) @ flat) @ g.T
    half = a @ cov + 0.5 * noise
    return np.concatenate([f, (half + half.T).ravel()])


def solve(
    sde: Any, closure: str, mean: np.ndarray, cov: np.ndarray, span: Any, rtol: float, budget: int
) -> Reference:
    """Cross the span. The outcome is `"solved"`, `"broke down"` or `"out of steps"`."""
    size = len(mean)

    def rates(t: float, z: np.ndarray) -> np.ndarray:
        cov = z[size:].reshape(size, size)
        return _rates(sde, closure == "gaussian", span[0] + t, z[:size], 0.5 * (cov + cov.T))

    end = np.append(mean, cov)
    largest, outcome = np.abs(end), "out of steps"
    atol = rtol * np.append(np.full(size, 1e-9), np.full(size**2, 1e-14))
    with warnings.catch_warnings(action="ignore"):
        try:
            solver = Radau(rates, 0, end, span[1] - span[0], rtol=rtol, atol=atol)
            for _ in range(budget):
                solver.step()
                end, largest = solver.y, np.maximum(largest, np.abs(solver.y))
                if solver.status != "running":
                    finished = solver.status == "finished" and np.isfinite(solver.f).all()
                    outcome = "solved" if finished else "broke down"
                    break
        except ValueError:
            # SciPy refuses to factorize a Jacobian that is not finite.
            outcome = "broke down"
    spread = np.sqrt(largest[size :: size + 1])
    return Reference(outcome, end[:size], end[size:].reshape(size, size), largest[:size], spread)
