"""What each trick of the engine is worth: time and compilation without it, over those with it."""

import argparse
import functools
import time
from collections.abc import Callable

import jax

jax.config.update("jax_enable_x64", True)

import llfjax as llf  # noqa: E402
from benchmarks.speed import workloads  # noqa: E402
from benchmarks.speed.timing import Compiled, compiled, medians  # noqa: E402
from benchmarks.study import print_table, running  # noqa: E402
from llfjax._base import backend  # noqa: E402

_MAKERS: dict[str, Callable[[], workloads.Workload]] = {
    "van-der-pol": workloads.van_der_pol,
    "lorenz-63": workloads.lorenz_63,
    "batch": functools.partial(workloads.van_der_pol, paths=64),
    "neural-drift": workloads.neural_drift,
    "linear": workloads.linear,
}
# Each trick is measured where it acts.
_WHERE = {
    "all": ["van-der-pol value", "van-der-pol gradient", "batch value"],
    "quick": ["van-der-pol plain"],
    "unroll": ["van-der-pol gradient", "lorenz-63 gradient", "linear value"],
    "prune": ["van-der-pol gradient", "neural-drift gradient"],
    "hint": ["van-der-pol gradient", "batch value", "linear value", "linear gradient"],
    "kernel": ["batch value"],
    "lanes": ["batch value", "batch gradient"],
    "fences": ["van-der-pol gradient", "lorenz-63 gradient"],
    "pieces": ["linear value", "neural-drift value"],
    "parts": ["neural-drift gradient"],
}


@functools.cache
def _built(case: str, tricks: backend.Tricks) -> Compiled:
    name, what = case.split()
    workload = _MAKERS[name]()
    jax.clear_caches()

    def plain() -> jax.Array:
        with backend.using(tricks):
            return llf.filter(workload.model(), workload.data).mean

    if what == "plain":
        start = time.perf_counter()
        plain()
        return Compiled(plain, time.perf_counter() - start)
    function = workload.likelihood()
    with backend.using(tricks):
        pooled = jax.value_and_grad(lambda *args: function(*args).sum())
        return compiled(pooled if what == "gradient" else function, workload.free, workload.data)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tricks", description=__doc__)
    parser.add_argument("tricks", nargs="*", help=f"any of {', '.join(_WHERE)}; by default each")
    body = []
    for trick in parser.parse_args().tricks or _WHERE:
        for case in _WHERE[trick]:
            on = _built(case, backend.ALL)
            off = _built(case, backend.NONE if trick == "all" else backend.ALL - {trick})
            with_it, without = medians(on.call, off.call)
            body.append(
                [trick, case, f"{without / with_it:.2f}", f"{off.seconds / on.seconds:.2f}"]
            )
            print(*body[-1], sep=" | ", flush=True)
    print_table("Without each trick", ["off", "workload", "time", "compilation"], body)


if __name__ == "__main__":
    with running():
        main()
