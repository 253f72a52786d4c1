"""Compiled and automatically differentiated objectives."""

import copy
import ctypes
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import DOUBLES, SIZE, VALUE

S, MATRICES = rp.Sphere(5), rp.datasets.make_spd(5, 200, rng=0)
PROX = ctypes.CFUNCTYPE(
    ctypes.c_int, DOUBLES, SIZE, ctypes.c_double, SIZE, ctypes.c_void_p, DOUBLES
)


@pytest.fixture(scope="module")
def rayleigh(tmp_path_factory):
    pytest.importorskip("Cython")
    from examples.cython_objective import build

    build(str(tmp_path_factory.mktemp("cython")))
    yield rp.Function.compiled("rayleigh:value", egrad="rayleigh:egrad", data=MATRICES)
    sys.path.pop(0)


@pytest.mark.threads
def test_cython_across_a_threaded_batch(rayleigh):
    x0 = S.random_point(200, rng=0)
    result = rp.gradient_descent(S, rayleigh, x0, threads=2)
    assert_allclose(result.fun, np.linalg.eigvalsh(MATRICES)[:, 0], atol=1e-10)
    assert_array_equal(
        rp.gradient_descent(S, pickle.loads(pickle.dumps(rayleigh)), x0, threads=1).x, result.x
    )
    with pytest.raises(ValueError, match="cdef api"):
        rp.Function.compiled("rayleigh:missing")


def test_ctypes_with_an_error_return():
    @VALUE
    def value(x, size, problem, data, out):
        out[0] = abs(x[0])
        return 7 * (problem == 1)

    @PROX
    def prox(x, size, step, problem, data, out):
        out[0] = np.sign(x[0]) * max(abs(x[0]) - step, 0)
        return 0

    h = copy.deepcopy(rp.Function.compiled(value, prox=prox))
    with pytest.warns(rp.ConvergenceWarning, match="value returned error code 7"):
        result = rp.mean(rp.Euclidean(1), [[[3.0]], [[4.0]], [[0.5]]], penalty=h)
    assert_array_equal(result.success, [True, False, True])
    assert_allclose(result.x[::2, 0], [2, 0])
    with pytest.raises(TypeError, match="cannot pickle"):
        pickle.dumps(h)
    with pytest.raises(TypeError, match="compiled function"):
        rp.Function.compiled(np.sum)
    by_pointer = rp.Function.compiled(ctypes.cast(value, ctypes.c_void_p))
    assert by_pointer.value(rp.Euclidean(), -2.0) == 2
    with pytest.raises(TypeError, match="data"):
        rp.Function.compiled(value, data=[1, None])
    with pytest.raises(ValueError, match="null"):
        rp.Function.compiled(0)


def test_numba():
    numba = pytest.importorskip("numba")
    doubles, size = numba.types.CPointer(numba.float64), numba.uintp
    compile_function = numba.cfunc(numba.intc(doubles, size, size, numba.types.voidptr, doubles))

    @compile_function
    def value(x, size, problem, data, out):
        out[0] = (x[0] - problem) ** 2
        return 0

    @compile_function
    def egrad(x, size, problem, data, out):
        out[0] = 2 * (x[0] - problem)
        return 0

    result = rp.gradient_descent(
        rp.Euclidean(), rp.Function.compiled(value, egrad=egrad), np.ones(50)
    )
    assert_allclose(result.x, np.arange(50), atol=1e-8)


def squared_distance_to_two(x):
    return (abs(x - 2 - 1j) ** 2).sum()


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_autodiff(library):
    module = pytest.importorskip(library)
    wrap, A = getattr(rp.Function, f"from_{library}"), MATRICES[0]
    constant = module.from_numpy(A) if library == "torch" else A
    result = rp.gradient_descent(
        S, wrap(lambda x: x @ constant @ x), S.random_point(rng=0), tol=1e-10
    )
    assert result.fun == pytest.approx(np.linalg.eigvalsh(A)[0], abs=1e-12)
    f = pickle.loads(pickle.dumps(wrap(squared_distance_to_two)))
    rp.testing.check_gradient(rp.HPD(2), f, trials=2)
    with pytest.raises(TypeError, match="callable"):
        wrap(3)


def test_jax_with_jit_leaves_the_global_precision_alone():
    jax = pytest.importorskip("jax")
    f = rp.Function.from_jax(lambda x: jax.numpy.exp(x).sum(), jit=True)
    assert f.grad(rp.Euclidean(), 1.0) == pytest.approx(np.e, rel=1e-15)
    assert jax.numpy.ones(1).dtype == np.float32
    assert rp.mean(rp.Euclidean(), jax.numpy.arange(3.0)).x == 1
    assert rp.mean(rp.Euclidean(), jax.numpy.arange(3, dtype="bfloat16")).x == 1


def test_tensors_are_accepted_like_arrays():
    torch = pytest.importorskip("torch")
    M, points = rp.SPD(5), torch.tensor(MATRICES, requires_grad=True)
    result = rp.mean(
        M,
        points,
        weights=torch.ones(200),
        groups=torch.zeros(200),
        x0=points[0],
        penalty=rp.Ball(points[1], torch.tensor(99.0)),
        tol=torch.tensor(1e-9),
    )
    assert M.dist(result.x[0], rp.mean(M, MATRICES).x) < 2e-8
    assert M.geodesic(points[0].float(), points[1], torch.tensor(0.5)).shape == (5, 5)
    assert rp.sparse_pca(points[0] / 100, 2, 0.1).success
    first = VALUE(lambda x, size, problem, data, out: ctypes.memmove(out, data, 8) and 0)
    assert rp.Function.compiled(first, data=points).value(rp.Euclidean(), 0) == MATRICES[0, 0, 0]


def test_tensors_that_numpy_cannot_read():
    torch = pytest.importorskip("torch")
    rows = torch.tensor([[1.0, 2.0], [3.0, 6.0]], requires_grad=True)
    negated = torch.complex(rows, -rows).conj().imag
    for points in (rows.bfloat16(), negated, list(rows), [[list(row) for row in rows]]):
        assert_array_equal(rp.mean(rp.Euclidean(2), points).x.ravel(), [2, 4])
    assert_array_equal(rp.mean(rp.Euclidean(2), rows, groups=rows[:, 0]).x, rows.detach())

    pytest.importorskip("sklearn")
    assert_array_equal(rp.sklearn.NearestCentroid().fit(rows, rows[:, 0]).predict(rows), [1, 3])
    assert rp.sklearn.SparsePCA(1).fit_transform(rows).shape == (2, 1)


def test_torch_gradients_where_the_caller_has_switched_them_off():
    torch = pytest.importorskip("torch")
    f = rp.Function.from_torch(lambda x: (x**2).sum())
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert f.grad(rp.Euclidean(), 3.0) == 6
