"""The bias, spread and time of `fit` with four filters, and the coverage of its intervals."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import llfjax as llf
from benchmarks import study
from llfjax import models

_DENSE_GAP, _THINNING = 0.25, 4
_START = 1.25
# A looser tolerance makes the adaptive filter's likelihood rough, and its fits no faster.
_TOLERANCE = 1e-5


class Case(NamedTuple):
    """The length of a series in time, and the parameters that are fitted."""

    duration: int
    names: tuple[str, ...]


# The linear examples have decayed into the noise of the sensor after eight units of time.
CASES = {
    "Example1": Case(8, ("a", "sigma")),
    "Example2": Case(8, ("a", "sigma1", "sigma2")),
    "Example3": Case(20, ("mu", "a", "sigma")),
    "Example4": Case(20, ("mu", "omega", "sigma")),
}


def sampled(name: str, count: int) -> dict[str, list[llf.Data]]:
    """The same paths, observed densely and sparsely."""
    model, key = getattr(models, name)(), jax.random.key(list(CASES).index(name))
    ts = model.t0 + _DENSE_GAP * np.arange(round(CASES[name].duration / _DENSE_GAP) + 1)
    options: dict[str, Any] = {"paths": count, "scheme": study.SCHEMES[name], "step": 1e-3}
    ys = np.asarray(llf.simulate(model, ts, key=key, **options).data.ys)
    dense = llf.Data(ts, ys[0])
    # Padding gives a sparse series the shape of a dense one, so that both share one program.
    sparse = llf.Data.stack([dense, *(llf.Data(ts[::_THINNING], y[::_THINNING]) for y in ys)])
    return {
        "dense": [llf.Data(ts, y) for y in ys],
        "sparse": [sparse.select(index + 1) for index in range(count)],
    }


def _away_from(truth: Any, names: tuple[str, ...]) -> Any:
    return type(truth)(**{name: _START * getattr(truth, name) for name in names})


def estimates(name: str, series: list[llf.Data], method: Any, bar: tqdm) -> list[str]:
    """The fits that converged, each parameter's bias and spread over them, and a fit's time."""
    truth, names = getattr(models, name)(), CASES[name].names
    start = _away_from(truth, names)
    options = {"fixed": "observation_noise", "restarts": 0, "max_steps": 100, "progress": False}
    errors, times = [], []
    for data in series:
        clock = time.process_time()
        try:
            fitted = llf.fit(start, data, method=method, **options)
        except llf.FilterError:
            fitted = None
        times.append(time.process_time() - clock)
        if fitted is not None and fitted.converged:
            errors.append(
                [float(getattr(fitted.model, n)) - float(getattr(truth, n)) for n in names]
            )
        bar.update()
    cells = ["-"] * len(names)
    if len(errors) > 1:
        cells = [f"{e.mean():+.4f} ({e.std(ddof=1):.4f})" for e in np.transpose(errors)]
    return [f"{len(errors)}", *cells, f"{1e3 * np.median(times):.0f}"]


def coverage(count: int, bar: tqdm) -> list[list[str]]:
    """How often the 95% interval holds the truth. No interval, or no convergence, is a miss."""
    truth, names = models.OrnsteinUhlenbeck(mu=2.0), ("theta", "mu", "sigma", "observation_noise")
    ts, key = 0.25 * np.arange(1000), jax.random.key(len(CASES))
    # On a linear model the LL scheme is exact at any step.
    ys = np.asarray(llf.simulate(truth, ts, key=key, paths=count, scheme="ll", step=0.25).data.ys)
    hits = np.zeros(len(names))
    for y in ys:
        fitted = llf.fit(_away_from(truth, names), llf.Data(ts, y), restarts=0, progress=False)
        if fitted.converged:
            ends = fitted.conf_int()
            hits += [
                ends[name][0] <= float(getattr(truth, name)) <= ends[name][1] for name in names
            ]
        bar.update()
    return [
        [name, f"{float(getattr(truth, name)):g}", f"{share:.1%}"]
        for name, share in zip(names, hits / count, strict=True)
    ]


def main() -> None:
    quick = study.parser(__doc__).parse_args().quick
    count, intervals = (5, 20) if quick else (100, 400)
    filters = study.four_filters(_TOLERANCE)
    total = len(CASES) * len(filters) * 2 * count + intervals
    with study.running(), tqdm(total=total, unit="fit") as bar:
        bar.set_description("coverage")
        rows = coverage(intervals, bar)
        noise = (0.95 * 0.05 / intervals) ** 0.5
        title = f"Ornstein-Uhlenbeck: 95% intervals over {intervals} series (± {noise:.1%})"
        with bar.external_write_mode():
            study.print_table(title, ["parameter", "truth", "coverage"], rows)
        for name, case in CASES.items():
            bar.set_description(name)
            rows = [
                [sampling, label, *estimates(name, series, method, bar)]
                for sampling, series in sampled(name, count).items()
                for label, method in filters.items()
            ]
            truth = getattr(models, name)()
            values = [f"{n} = {float(getattr(truth, n)):g}" for n in case.names]
            header = ["sampling", "filter", "converged", *values, "ms"]
            with bar.external_write_mode():
                study.print_table(f"{name}: bias (spread) over {count} series", header, rows)


if __name__ == "__main__":
    main()
