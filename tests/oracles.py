"""The filter, the smoother and the paper's formulas in plain NumPy and SciPy.

They take a model whose methods also run on NumPy arrays, real or complex. Derivatives come from
complex steps and differences, so nothing here rests on JAX's or on the package's mathematics.
"""

import functools
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import multivariate_normal


def plain(tree):
    """A model or a result with float64 NumPy arrays in it."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def jacobian(function, x):
    """By complex steps, exact to rounding. The last axis is that of `x`."""
    return np.stack([np.imag(function(x + 1e-40j * e)) * 1e40 for e in np.eye(len(x))], -1)


def differences(function, x, step=1e-3):
    """The Jacobian by central differences of order 4. The last axis is that of `x`."""

    def along(e):
        at = {k: np.asarray(function(x + k * step * e), float) for k in (-2, -1, 1, 2)}
        return (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)

    return np.stack([along(e) for e in np.eye(len(x))], -1)


def second_differences(function, x, step=1e-2):
    """The Hessian, in the last two axes."""
    return differences(lambda z: differences(function, z, step), x, step)


def curvature(function, x, cov, step=0.02):
    """`½ ∇²function : cov`, exact to rounding for polynomials up to degree 5."""
    centre, total = function(x), 0
    values, vectors = np.linalg.eigh(cov)
    for value, e in zip(values, step * vectors.T, strict=True):
        near, far = (function(x + k * e) + function(x - k * e) - 2 * centre for k in (1, 2))
        total = total + value * (16 * near - far) / (24 * step**2)
    return total


def as_matrix(value, size):
    return value if np.ndim(value) == 2 else np.eye(size) * value


class Sde(NamedTuple):
    """The drift `f(t, x)` and the diffusion `g(t, x)`, with the inputs put in."""

    f: object
    g: object

    @staticmethod
    def of(model, inputs=lambda t: np.zeros(0)):
        # Equinox takes far longer to bind a method than the method takes to run.
        kind = type(model)
        return Sde(
            lambda t, x: kind.drift(model, t, x, inputs(t)),
            lambda t, x: as_matrix(kind.diffusion(model, t, x, inputs(t)), len(x)),
        )


def moment_rates(sde, t, mean, cov, closure="mean"):
    """The rates of the mean and the covariance, and the Jacobian that moves the state."""
    f, g = functools.partial(sde.f, t), functools.partial(sde.g, t)
    if closure == "gaussian":
        parts = (f, functools.partial(jacobian, f), lambda x: g(x) @ g(x).T)
        velocity, a, noise = (part(mean) + curvature(part, mean, cov) for part in parts)
    else:
        velocity, a, b = f(mean), jacobian(f, mean), jacobian(g, mean)
        noise = g(mean) @ g(mean).T + np.einsum("amj,jk,bmk->ab", b, cov, b)
    return velocity, a @ cov + cov @ a.T + noise, a


def integrate(sde, mean, cov, t0, t1, closure="mean"):
    """The mean, the covariance and the transition matrix at `t1`, from the moment equations."""
    d = len(mean)

    def split(z):
        return z[:d], *z[d:].reshape(2, d, d)

    def rates(t, z):
        mean, cov, transition = split(z)
        velocity, growth, a = moment_rates(sde, t, mean, (cov + cov.T) / 2, closure)
        return np.concatenate([velocity, growth.ravel(), (a @ transition).ravel()])

    start = np.concatenate([mean, cov.ravel(), np.eye(d).ravel()])
    solution = solve_ivp(rates, (t0, t1), start, "DOP853", rtol=1e-10, atol=1e-12)
    assert solution.success
    return split(solution.y[:, -1])


def paper_matrix(sde, t, y, order):
    """The matrix M of the paper's section 5.1, with `B ⊗ B` where it prints `B ⊗ Bᵀ`."""
    d, noise = len(y), sde.g(t, y)

    def expansion(function):
        slope = jacobian(functools.partial(function, t), y)
        rate = jacobian(lambda s: function(s[0], y), np.array([t]))[..., 0]
        if order == 2:
            rate = rate + curvature(functools.partial(function, t), y, noise @ noise.T)
        return slope, function(t, y) - slope @ y, rate

    (a, a0, a1), (bs, b0, b1) = expansion(sde.f), expansion(sde.g)
    bs, unit = bs.swapaxes(0, 1), np.eye(d)

    def plus(left, right):
        return np.kron(left, right) + np.kron(right, left)

    def beta(drift, noises):
        terms = (plus(column[:, None], b) for column, b in zip(noises.T, bs, strict=True))
        return plus(drift[:, None], unit) + sum(terms)

    beta4, beta5 = beta(a0, b0), beta(a1, b1)
    c = np.zeros((d + 2, d + 2))
    c[:d], c[d, d + 1] = np.column_stack([a, a1, a @ y + a0]), 1
    m = np.zeros((d * d + 2 * d + 7,) * 2)
    p, first, second = slice(d * d), slice(d * d, d * d + d + 2), slice(d * d + d + 2, -3)
    m[p, p] = plus(a, unit) + sum(np.kron(b, b) for b in bs)
    m[p, first], m[p, second] = beta5 @ np.eye(d, d + 2), beta4 @ np.eye(d, d + 2)
    m[p, -3] = (b1 @ b1.T).ravel()
    m[p, -2] = (b0 @ b1.T + b1 @ b0.T).ravel() + beta5 @ y
    m[p, -1] = (b0 @ b0.T).ravel() + beta4 @ y
    m[first, first], m[first, second], m[second, second] = c, np.eye(d + 2), c
    m[-3, -2], m[-2, -1] = 2, 1
    return m


def _paper_vector(second_moment):
    vector = np.append(second_moment.ravel(), np.zeros(2 * len(second_moment) + 7))
    vector[[-4, -1]] = 1
    return vector


def _read(vector, d):
    return vector[d * d + d + 2 : -5], vector[: d * d].reshape(d, d)


def paper_step(sde, t, h, y, second_moment, order):
    """The mean and the second moment after one LL step."""
    vector = expm(h * paper_matrix(sde, t, y, order)) @ _paper_vector(second_moment)
    shift, second_moment = _read(vector, len(y))
    return y + shift, second_moment


def equal_steps(sde, mean, cov, t0, t1, order=1, longest=np.inf):
    """Like `integrate`, by equal LL steps. One step is exact for a linear SDE."""
    count = max(1, int(np.ceil((t1 - t0) / longest - 1e-9)))
    h, second, transition = (t1 - t0) / count, cov + np.outer(mean, mean), np.eye(len(mean))
    for t in t0 + h * np.arange(count):
        transition = expm(h * jacobian(functools.partial(sde.f, t), mean)) @ transition
        mean, second = paper_step(sde, t, h, mean, second, order)
    return mean, second - np.outer(mean, mean), transition


class PaperController:
    """The paper's section 5.2, which carries its step from one interval to the next."""

    def __init__(self, order, rtol, atol, rtol_cov, atol_cov, min_step=0.0, max_step=np.inf):
        self.order, self.limits = order, (min_step, max_step)
        self.tolerances = ((atol, rtol), (atol_cov, rtol_cov))
        self.h, self.accepted, self.rejected = None, [], []

    def first_step(self, sde, t, y, p, length):
        m, vector = paper_matrix(sde, t, y, self.order), _paper_vector(p)
        rates = (_read(m @ vector, len(y)), _read(m @ m @ vector, len(y)))
        steps = [length]
        for (atol, rtol), *values in zip(self.tolerances, (y, p), *rates, strict=True):
            d0, d1, d2 = (_norm(v / (atol + rtol * np.abs(values[0]))) for v in values)
            delta1 = atol if min(d0, d1) < 10 * atol else 0.01 * d0 / d1
            if max(d1, d2) <= np.finfo(float).eps:
                delta2 = max(atol, delta1 * rtol)
            else:
                delta2 = (0.01 / max(d1, d2)) ** (1 / (self.order + 1))
            steps += [100 * delta1, delta2]
        return np.clip(min(steps), *self.limits)

    def factor(self, error):
        ideal = max(error, 1e-300) ** (-1 / (self.order + 1))
        return min(5, max(0.25, 0.8 * ideal)) if error <= 1 else min(1, max(0.1, 0.2 * ideal))

    def __call__(self, sde, mean, cov, t, end):
        state, verdicts = (mean, cov + np.outer(mean, mean)), []
        if self.h is None:
            self.h = self.first_step(sde, t, *state, end - t)
        while t < end:
            last = 2 * self.h >= (end - t) * (1 - 1e-11)
            h = (end - t) / 2 if last else self.h
            fine = paper_step(sde, t + h, h, *paper_step(sde, t, h, *state, self.order), self.order)
            coarse = paper_step(sde, t, 2 * h, *state, self.order)
            errors = [
                _norm((new - other) / (atol + rtol * np.maximum(np.abs(old), np.abs(new))))
                for (atol, rtol), old, new, other in zip(
                    self.tolerances, state, fine, coarse, strict=True
                )
            ]
            self.h = np.clip(h * min(map(self.factor, errors)), *self.limits)
            verdicts.append(max(errors) <= 1 or h <= self.limits[0])
            if verdicts[-1]:
                state, t = fine, end if last else t + 2 * h
        self.accepted.append(sum(verdicts))
        self.rejected.append(len(verdicts) - sum(verdicts))
        return state[0], state[1] - np.outer(state[0], state[0]), np.eye(len(mean))


def _norm(values):
    return np.sqrt(np.mean(values**2))


def read_sensors(model, t, u, mean, cov, closure):
    """The mean of the observation, its slope in the state, and its covariance."""

    def observe(x):
        return type(model).observe(model, t, x, u)

    def noise(x):
        return as_matrix(type(model).observation_cov(model, t, x, u), len(observe(x)))

    slope = functools.partial(jacobian, observe)
    if closure == "mean":
        return observe(mean), slope(mean), slope(mean) @ cov @ slope(mean).T + noise(mean)
    prediction, h, r = (f(mean) + curvature(f, mean, cov) for f in (observe, slope, noise))
    bent = differences(slope, mean) @ cov
    return prediction, h, h @ cov @ h.T + r + np.einsum("aij,bji->ab", bent, bent) / 2


def kalman_filter(model, data, propagate=None, closure="mean"):
    """The filter, with fields named as in a `FilterResult`. By default it uses `integrate`."""
    model, (ts, ys, us, t) = plain(model), plain((data.ts, data.ys, data.inputs, data.t0))
    propagate = propagate or functools.partial(integrate, closure=closure)
    mean, cov = model.initial(t, us[0])
    t, held, cov, total, rows = float(t), us[0], as_matrix(cov, len(mean)), 0.0, []
    for end, y, u in zip(ts, ys, us, strict=True):
        transition = np.eye(len(mean))
        if end > t:
            ramp = (u - held) / (end - t) * (data.hold == "linear")
            sde = Sde.of(model, lambda s, t=t, held=held, ramp=ramp: held + (s - t) * ramp)
            mean, cov, transition = propagate(sde, mean, cov, t, end)
        prediction, h, s = read_sensors(model, end, u, mean, cov, closure)
        row = {"predicted_mean": mean, "predicted_cov": cov, "transition": transition}
        row |= {"observation_mean": prediction, "innovation": y - prediction, "innovation_cov": s}
        if (seen := ~np.isnan(y)).any():
            s, residual = s[np.ix_(seen, seen)], (y - prediction)[seen]
            gain = np.linalg.solve(s, h[seen] @ cov).T
            mean, cov = mean + gain @ residual, cov - gain @ s @ gain.T
            total += multivariate_normal.logpdf(residual, cov=s)
        rows.append({**row, "mean": mean, "cov": cov})
        t, held = end, u
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return SimpleNamespace(log_likelihood=total, **columns)


def rts_smoother(filtered):
    """The smoothed means and covariances, from what `kalman_filter` gave."""
    means, covs = filtered.mean.copy(), filtered.cov.copy()
    for k in reversed(range(len(means) - 1)):
        ahead = filtered.predicted_cov[k + 1]
        gain = np.linalg.solve(ahead, filtered.transition[k + 1] @ covs[k]).T
        means[k] += gain @ (means[k + 1] - filtered.predicted_mean[k + 1])
        covs[k] += gain @ (covs[k + 1] - ahead) @ gain.T
    return means, covs
