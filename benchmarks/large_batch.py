"""Filter 100,000 series of 200 rows in chunks, and print the peak memory.

python -m benchmarks.large_batch [--quick]
"""

import resource
import sys
import time

import jax
import numpy as np

import llfjax as llf
from benchmarks.study import parser, running

ROWS, GAP, SERIES_IN_BATCH = 200, 0.02, 2000


class DoubleWell(llf.Model):
    rate: float = 1.0
    noise: float = 0.5
    error: float = 0.1

    def drift(self, t: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.rate * (x - x**3)

    def diffusion(self, t: jax.Array, x: jax.Array, u: jax.Array) -> float:
        return self.noise

    def observation_cov(self, t: jax.Array, x: jax.Array, u: jax.Array) -> float:
        return self.error**2

    def initial(self, t: jax.Array, u: jax.Array) -> tuple[float, float]:
        return 0.0, 0.25


def load(seed: int) -> llf.Data:
    """Stands in for reading a file: Euler paths of the model, with its sensor's noise."""
    rng, model = np.random.default_rng(seed), DoubleWell()
    rate, noise, error = float(model.rate), float(model.noise), float(model.error)
    states = [0.5 * rng.standard_normal(SERIES_IN_BATCH)]
    for shock in rng.standard_normal((ROWS - 1, SERIES_IN_BATCH)):
        x = states[-1]
        states.append(x + GAP * rate * x * (1 - x * x) + noise * GAP**0.5 * shock)
    ys = np.transpose(states) + error * rng.standard_normal((SERIES_IN_BATCH, ROWS))
    return llf.Data(GAP * np.arange(ROWS), ys[..., None])


def peak_megabytes() -> float:
    """The most memory that this process has held. Linux counts in KiB, and macOS in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    count = 2 if parser(__doc__).parse_args().quick else 50
    with running():
        model, start = DoubleWell(), time.perf_counter()
        values = llf.in_chunks(
            lambda chunk: llf.log_likelihood(model, chunk), map(load, range(count)), size=2000
        )
        seconds = time.perf_counter() - start
        print(f"{len(values):,} series of {ROWS} rows, of which {np.isinf(values).sum()} failed")
        print(f"Mean log-likelihood: {values.mean():.3f}")
        print(f"Time, with loading and compiling: {seconds:.1f} s")
        print(f"Peak memory: {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
