import functools

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import llfjax as llf
from benchmarks.paper.experiment import ReversedSlope
from llfjax.models import CIR, Example1, Example2, Example3, Example4, exact_filter

COUNTS = np.array([1, 64, 128, 256, 512])
CONVENTIONAL = functools.partial(llf.filter, method=llf.LL(steps=llf.OneStep()))
GAUSSIAN = llf.HighOrderLL(closure="gaussian")


def first_prediction(model, verb=CONVENTIONAL):
    """The mean and the flattened covariance at t0 + 1, after each count of equal steps."""
    # One step for each of many empty rows needs one program, where `Uniform` needs five.
    grids = [model.t0 + np.linspace(0, 1, count + 1) for count in COUNTS]
    result = verb(model, llf.Data.stack(llf.Data(ts, np.full(len(ts), np.nan)) for ts in grids))
    return [
        np.asarray(m)[:, -1].reshape(len(COUNTS), -1).squeeze() for m in (result.mean, result.cov)
    ]


def digits(errors, count):
    return [float(f"{abs(error):.{count - 1}e}") for error in errors]


@pytest.mark.parametrize(
    ("example", "of_mean", "of_variance"),
    [
        (
            Example1,
            [2.785e-3, 7.354e-7, 1.840e-7, 4.601e-8, 1.150e-8],
            [2.347e-3, 5.380e-6, 2.619e-6, 1.292e-6, 6.417e-7],
        ),
        (
            Example2,
            [7.686e-2, 2.277e-5, 5.701e-6, 1.426e-6, 3.567e-7],
            [3.985, 2.029e-3, 1.180e-3, 6.306e-4, 3.254e-4],
        ),
    ],
)
def test_the_first_prediction_has_the_errors_of_the_papers_formulas(example, of_mean, of_variance):
    mean, var = first_prediction(example())
    exact_mean, exact_var = first_prediction(example(), exact_filter)
    assert digits(mean - exact_mean, 4) == of_mean
    assert digits(var - exact_var, 4) == of_variance


@pytest.mark.parametrize(
    ("example", "replica", "printed"),
    [
        (Example1, ReversedSlope, [1.75e-3, 1.22e-4, 6.14e-5, 3.08e-5, 1.54e-5]),
        (Example2, Example2, [2.63, 2.43e-3, 1.28e-3, 6.56e-4, 3.32e-4]),
    ],
)
def test_the_replica_has_the_variance_errors_that_the_paper_prints(example, replica, printed):
    mean, var = first_prediction(replica())
    exact_mean, exact_var = first_prediction(example(), exact_filter)
    errors = np.abs(var - mean**2 - (exact_var - exact_mean**2))
    # Within a unit of the last digit: the paper prints 2.638 as 2.63.
    assert np.all(np.abs(errors - printed) < 10 ** (np.floor(np.log10(printed)) - 2))


def test_ll_converges_at_rate_one_on_a_nonlinear_model():
    def moments(t, z):
        (a, b), cov = z[:2], z[2:].reshape(2, 2)
        half = np.array([[0, 1], [-2 * a * b - 1, 1 - a**2]]) @ cov
        noise = np.diag([0, a**2 + cov[0, 0]])
        return [b, (1 - a**2) * b - a, *(half + half.T + noise).ravel()]

    limit = solve_ivp(moments, (0, 1), [1, 1, 0, 0, 0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    mean, cov = first_prediction(Example4())
    slope = lambda errors: np.polyfit(-np.log(COUNTS[1:]), np.log(errors[1:]), 1)[0]
    assert slope(np.linalg.norm(cov - limit[2:], axis=1)) == pytest.approx(1, abs=0.05)
    # The mean does not feel the variance until the first update.
    assert slope(np.linalg.norm(mean - limit[:2], axis=1)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("model", "rate"),
    [
        (Example1(a=-0.3, sigma=0.4, initial_cov=0.2), lambda t, y, v: 0.16 * t * (v + y**2)),
        (Example2(p=1.5), lambda t, y, v: 25 * t**3 * np.exp(-0.25 * t**2) + 0.01 * t),
        (Example2(a=0.0), lambda t, y, v: 25 * t**4 + 0.01 * t),
    ],
)
def test_the_exact_filters_solve_the_moment_equations(model, rate):
    ts, ys, a = [0.8, 1.1, 1.1, 2.3], [1.1, np.nan, 0.7, 0.2], float(model.a)
    result = exact_filter(model, llf.Data(ts, ys, t0=0.5))

    moments = lambda t, z: [a * t * z[0], 2 * a * t * z[1] + rate(t, *z)]
    mean, var, total = float(model.initial_mean), float(model.initial_cov), 0.0
    for row, (start, end, y) in enumerate(zip([0.5, *ts], ts, ys, strict=False)):
        mean, var = solve_ivp(moments, (start, end), [mean, var], rtol=1e-12, atol=1e-14).y[:, -1]
        np.testing.assert_allclose(np.asarray(result.predicted_cov)[row], var, rtol=1e-8)
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, (var + 1e-4) ** 0.5)
            gain = var / (var + 1e-4)
            mean, var = mean + gain * (y - mean), (1 - gain) * var
        np.testing.assert_allclose(np.asarray(result.mean)[row], mean, rtol=1e-8)
        np.testing.assert_allclose(np.asarray(result.cov)[row], var, rtol=1e-8)
    np.testing.assert_allclose(result.log_likelihood, total, rtol=1e-8)


def test_the_exact_filter_refuses_what_it_cannot_do():
    data = llf.Data([0.5, 1.0, 1.5, 2.0], np.ones(4))
    with pytest.raises(TypeError, match="Example3"):
        exact_filter(Example3(), data)
    with pytest.raises(llf.FilterError, match=r"row 0.*singular"):
        exact_filter(Example1(observation_noise=0), data)


def test_the_gaussian_closure_cuts_the_error_of_example_4_thirty_times():
    plain, gaussian = (
        np.asarray(llf.predict(Example4(), np.ones(2), np.zeros((2, 2)), 0, 1, method=method).mean)
        for method in (llf.HighOrderLL(), GAUSSIAN)
    )
    np.testing.assert_allclose(plain, [1.2985, -0.3670], atol=5e-5)
    np.testing.assert_allclose(gaussian, [1.2280, -0.5948], atol=5e-5)
    simulated = np.array([1.229, -0.592])  # ± 0.002, from 400,000 paths
    assert np.linalg.norm(plain - simulated) > 30 * np.linalg.norm(gaussian - simulated)


def test_the_gaussian_closure_gives_the_two_moments_of_cir():
    kappa, mu, sigma, start, var = 0.7, 1.3, 0.9, 0.4, 0.05
    result = llf.predict(CIR(kappa, mu, sigma), [start], [[var]], 0.2, 1.9, method=GAUSSIAN)
    decay = np.exp(-kappa * 1.7)
    added = sigma**2 / kappa * (1 - decay) * (start * decay + mu * (1 - decay) / 2)
    np.testing.assert_allclose(result.mean, mu + (start - mu) * decay, rtol=1e-6)
    np.testing.assert_allclose(result.cov, var * decay**2 + added, rtol=1e-6)
