from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from llfjax._backend import fusion
from llfjax._backend.fusion import as_one_function, fusible
from llfjax._backend.kernel import kernel
from llfjax._backend.parallel import may_be_divided
from llfjax._base.backend import ALL


def fused(function, *args):
    traced = jax.make_jaxpr(function)(*args)
    with mock.patch.object(fusion, "fails_if_divided", lambda _: False):
        safe = fusible(traced, ALL)
    if fusion.fails_if_divided(safe.jaxpr):
        pytest.skip("this version of XLA might divide it among threads, so it gets no hint")
    return jax.jit(lambda *args: as_one_function(safe, *args))(*args)[0]


@pytest.mark.parametrize(
    ("subscripts", "left", "right"),
    [
        ("ij,jk", (7, 6), (6, 5)),
        ("ij,jk", (20, 19), (19, 21)),
        ("ij,kj", (30, 9), (8, 9)),
        ("ij,jk", (60, 3), (3, 50)),
        ("ij,j", (150, 120), (120,)),
        ("i,i", (9001,), (9001,)),
        ("bij,bjk->bik", (3, 11, 12), (3, 12, 2)),
        ("bij,bj->bi", (5, 40, 30), (5, 30)),
        ("aij,jia->a", (2, 3, 4), (4, 3, 2)),
    ],
)
def test_a_product_of_any_allowed_shape_compiles_in_one_kernel(subscripts, left, right):
    x, y = (np.random.default_rng(0).normal(size=shape) for shape in (left, right))
    result = fused(lambda x, y: jnp.einsum(subscripts, x, y), x, y)
    np.testing.assert_allclose(result, np.einsum(subscripts, x, y), atol=1e-11)


@pytest.mark.parametrize("axis", [None, 0, (0, 2)])
def test_a_long_reduction_compiles_in_one_kernel(axis):
    x = np.random.default_rng(1).normal(size=(3, 1500, 5))
    result = fused(lambda x: x.sum(axis) + x.max(axis), x)
    np.testing.assert_allclose(result, x.sum(axis) + x.max(axis), atol=1e-11)


@pytest.mark.parametrize("dtype", ["int8", "int32", "uint32", "bool", "float32"])
def test_a_sum_or_a_product_in_pieces_keeps_its_type(dtype):
    x = np.random.default_rng(1).integers(0, 4, 5000).astype(dtype)
    square = x[:36].reshape(6, 6)
    cases = [(jnp.dot, x, x), (jnp.dot, square, square), (lambda x: x.sum(dtype=dtype), x)]
    for function, *args in cases:
        np.testing.assert_array_equal(fused(function, *args), function(*args), strict=True)


@pytest.mark.parametrize("function", [jnp.sort, jnp.linalg.inv, lambda x: x @ x])
def test_what_needs_a_library_is_not_fused(function):
    assert fusible(jax.make_jaxpr(function)(jnp.eye(60)), ALL) is None


@pytest.mark.parametrize("function", [jnp.tanh, jnp.arcsin, jnp.log2, jax.nn.softplus, jax.nn.gelu])
def test_a_usual_function_and_its_derivatives_are_fused(function):
    assert fusible(jax.make_jaxpr(jax.hessian(function))(0.3), ALL) is not None


@pytest.mark.parametrize("size", [700, 70_000])
def test_what_xla_might_divide_among_threads_is_found(size):
    def long_fusion(x):
        for k in range(30 if size < 1000 else 1):
            x = x * x + k
        return x

    assert may_be_divided(jax.make_jaxpr(long_fusion)(jnp.ones(size)).jaxpr)
    assert not may_be_divided(jax.make_jaxpr(long_fusion)(jnp.ones(100)).jaxpr)


def test_arguments_that_are_unused_or_constant_do_not_abort_the_compiler():
    def step(total, x):
        keep = lambda x, ignored, scale: jnp.where(True, scale * jnp.sin(x), ignored)
        return total + kernel(keep, [x, total, jnp.float64(2)], ALL), None

    total = jax.jit(lambda xs: jax.lax.scan(step, 0.0, xs)[0])(np.arange(3.0))
    np.testing.assert_allclose(total, 2 * np.sin(np.arange(3.0)).sum())


@pytest.mark.parametrize("right", [(64,), (64, 4)])
def test_only_an_accelerator_is_asked_for_the_highest_precision(right):
    args = [np.random.default_rng(2).normal(size=shape) for shape in ((70, 64), right)]
    product = jax.jit(lambda *args: kernel(jnp.dot, args, ALL))
    with jax.default_matmul_precision("highest"):
        traced = product.trace(*args)
        assert "HIGHEST" in traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "HIGHEST" not in traced.lower(lowering_platforms=("cpu",)).as_text()
        np.testing.assert_allclose(product(*args), args[0] @ args[1], atol=1e-13)
