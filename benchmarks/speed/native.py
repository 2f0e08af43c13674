"""The Van der Pol filter in C, compiled where there is a compiler."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from benchmarks.speed.workloads import Workload


def native_likelihood(workload: Workload) -> Callable[[float], float] | None:
    """The workload's log-likelihood as a function of the tolerance, or `None` without `cc`."""
    compiler = shutil.which("cc")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("van_der_pol.c"), Path(folder, "filter.so")
        options = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([compiler, *options, source, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(str(library)).log_likelihood
    function.restype = ctypes.c_double
    function.argtypes = [*[ctypes.c_void_p] * 3, ctypes.c_int, ctypes.c_double]
    values = (jax.tree.leaves(workload.free), workload.data.ts, workload.data.ys)
    arrays = [np.array(value, float).ctypes for value in values]
    return lambda rtol: function(*arrays, len(workload.data.ts), rtol)
