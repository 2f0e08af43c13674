"""What the paper's study, the accuracy study and the estimation study share."""

import argparse
import contextlib
import time
from collections.abc import Iterable, Iterator, Sequence

import jax

import llfjax as llf

# The paper draws its data by Euler's scheme for multiplicative noise and by LL for additive noise.
SCHEMES = {"Example1": "euler", "Example2": "ll", "Example3": "ll", "Example4": "euler"}


def parser(description: str | None) -> argparse.ArgumentParser:
    """A command line that has `--quick`."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="a small run, with rough figures")
    return arguments


@contextlib.contextmanager
def running() -> Iterator[None]:
    """Work in float64, and say at the end how long it took."""
    jax.config.update("jax_enable_x64", True)
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"\nThis took {wall:.0f} s, and {cpu:.0f} s of processor time, on JAX {jax.__version__}.")


def paper_filter(tolerance: float) -> llf.LL:
    """The paper's adaptive filter, with its four tolerances in the proportions that it uses."""
    steps = llf.Adaptive(
        rtol=tolerance, atol=tolerance, rtol_cov=tolerance, atol_cov=tolerance / 1000
    )
    return llf.LL(steps=steps)


def four_filters(tolerance: float) -> dict[str, llf.LL | llf.HighOrderLL]:
    """The filters that the studies compare. The tolerance is that of the paper's filter."""
    return {
        "conventional LL": llf.LL(steps=llf.OneStep()),
        "adaptive LL": paper_filter(tolerance),
        "mean closure": llf.HighOrderLL(),
        "Gaussian closure": llf.HighOrderLL(closure="gaussian"),
    }


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table whose columns also line up in a terminal."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n## {title}\n")
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|", flush=True)
