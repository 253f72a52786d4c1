import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rprox as rp

from cases import cluster, every_manifold

E = rp.Euclidean(3)
DATA = np.array([[1, 2, 3], [4, 0, 6], [7, 9, 9], [2, 2, 8]], dtype=float)
CALLS = {
    "mean": lambda x: rp.mean(E, x).x,
    "median": lambda x: rp.median(E, x).x,
    "weights": lambda x: rp.mean(E, DATA[:3], weights=x).x,
    "x0": lambda x: rp.gradient_descent(E, rp.SquaredDistances(DATA), x).x,
    "term": lambda x: rp.Distances(x).grad(E, np.zeros(3)),
    "center": lambda x: rp.Ball(x, 1.0).prox(E, np.zeros(3), 1.0),
    "tv": lambda x: rp.denoise_tv(E, x, 0.5).x,
    "pca": lambda x: rp.sparse_pca(x, 1, 0.5).x,
    "exp": lambda x: E.exp(x, x),
    "pairwise": lambda x: E.pairwise_dist(x),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def misaligned(x):
    return np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(x.shape)


LAYOUTS = {
    "list": np.ndarray.tolist,
    "int": lambda x: x.astype(np.int16),
    "object": lambda x: x.astype(object),
    "fortran": np.asfortranarray,
    "negative strides": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": read_only,
    "byte order": lambda x: x.astype(x.dtype.newbyteorder()),
    "misaligned": misaligned,
    "unmasked": np.ma.array,
    "frame": lambda x: pytest.importorskip("pandas").DataFrame(x),
    "nullable frame": lambda x: pytest.importorskip("pandas").DataFrame(x, dtype="Float64"),
}


@every_call
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_any_layout_gives_the_clean_result(call, layout):
    clean, other = DATA.copy(), layout(DATA.copy())
    assert_array_equal(call(other), call(clean))
    assert_array_equal(clean, DATA)
    assert_array_equal(np.array(other, dtype=float), DATA)


@every_call
def test_broadcast_arrays(call):
    repeated = np.broadcast_to(DATA[0], (4, 3))
    assert_array_equal(call(repeated), call(repeated.copy()))


@every_call
def test_masks_and_non_numbers_are_refused(call):
    masked = np.ma.masked_equal(DATA, 0)
    for value in (masked, list(masked)):
        with pytest.raises(ValueError, match="masked"):
            call(value)
    with pytest.raises(TypeError):
        call(DATA.astype(str))
    with pytest.raises(TypeError, match="complex"):
        call(DATA + 1j)
    with pytest.raises(ValueError, match="rectangular"):
        call([[1, 2, 3], [1, 2]])
    with pytest.raises(ValueError, match="finite"):
        call(np.where(DATA == 0, np.nan, DATA))


@pytest.mark.core
@every_manifold
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_points_are_located(M, bad, rng):
    points = cluster(M, (2, 30), rng)
    for entry in (0, -1):
        spoiled = points.copy()
        spoiled.reshape(2, 30, -1)[1, [17, 29], entry] = bad
        with pytest.raises(ValueError, match=r"points\[1, 17\].*2 of 60.*non-finite"):
            rp.mean(M, spoiled)
        for options in ({}, {"method": "cppa"}, {"weights": np.arange(30) <= 17}, {"max_iter": 0}):
            with pytest.raises(ValueError, match=r"points\[17\].*non-finite"):
                rp.median(M, spoiled[1], **options)
        with pytest.raises(ValueError, match=r"^q\[17\]"):
            M.dist(points[0], spoiled[1])
        with pytest.raises(ValueError, match=r"^x0 is"):
            rp.mean(M, points, x0=spoiled[1, 17])
        assert M.contains(spoiled).sum() == 58


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rp.mean(E, np.empty((0, 3))), "points is empty"),
        (lambda: rp.mean(E, []), "points must have shape"),
        (lambda: rp.mean(E, DATA[0]), r"points must have shape \(\.\.\., N, 3\)"),
        (lambda: rp.mean(E, DATA, weights=[1, 1, -1, 1]), r"weights\[2\] is -1"),
        (
            lambda: rp.mean(E, DATA, weights=[[1, 1, 1, 1], [0, 0, 0, 0]]),
            r"weights\[1\] are all zero",
        ),
        (lambda: rp.mean(E, DATA, weights=[1, 1, 0, 0], groups=[0, 0, 1, 1]), "zero in that group"),
        (lambda: rp.mean(E, DATA, weights=[1, 1]), "weights must have shape"),
        (lambda: rp.mean(E, DATA, weights=1.0), "weights must have shape"),
        (lambda: rp.mean(E, DATA, groups=[0, 1]), "groups has 2 labels for 4"),
        (lambda: rp.mean(E, DATA, groups=[0, 1, np.nan, 1]), "groups has missing"),
        (lambda: rp.mean(E, [DATA] * 2, x0=DATA), r"points \(2,\), x0 \(4,\)"),
        (lambda: rp.mean(E, DATA, tol=np.nan), "tol"),
        (lambda: rp.mean(E, DATA, max_iter=-1), "max_iter"),
        (lambda: rp.mean(E, DATA, threads=0), "threads"),
        (lambda: rp.mean(E, DATA, method="magic"), "method must be one of"),
        (lambda: rp.mean(E, DATA, method="newton", penalty=rp.L1()), "method must be one of"),
        (lambda: rp.denoise_tv(E, DATA, np.nan), "alpha"),
        (lambda: rp.denoise_tv(E, DATA[0], 1), "grid axis"),
        (lambda: rp.denoise_tv(E, DATA, 1, weights=np.zeros(4)), "all zero"),
        (lambda: rp.denoise_tv(E, DATA, 1, weights=np.ones(3)), "weights must broadcast"),
        (lambda: rp.sparse_pca(DATA, 4, 1), "n_components"),
        (lambda: rp.sparse_pca(DATA, 1, -1), "l1"),
        (lambda: rp.proximal_bundle(E, rp.L1(), DATA, beta=1), "beta"),
        (lambda: rp.proximal_bundle(E, rp.L1(), DATA, retraction="cheap"), "retraction"),
        (lambda: rp.proximal_bundle(E, rp.L1(), DATA, optimum=0), "growth"),
        (lambda: rp.L1(np.nan), "weight"),
        (lambda: rp.L1([1, np.inf]), r"weight\[1\]"),
        (lambda: -1 * rp.L1(), "factor"),
        (lambda: rp.Ball(DATA, -1), "radius"),
        (lambda: rp.L1().prox(E, DATA, np.nan), "step"),
        (lambda: rp.steps.Constant(0), "size"),
        (lambda: rp.steps.Backtracking(1, shrink=1), "shrink"),
        (lambda: rp.stop.Target(np.nan), "value"),
        (lambda: rp.Hyperbolic(2, curvature=1), "curvature"),
        (lambda: rp.Hyperbolic(2, time="middle"), "time"),
        (lambda: rp.SPD(0), "n must be"),
        (lambda: rp.SPD(10**10), "too large"),
        (lambda: rp.Power(rp.SPD(3), 2**40, 2**40), "too large"),
        (lambda: E.geodesic(DATA, DATA, [0, np.nan, 0, 0]), r"t\[1\] has non-finite"),
        (lambda: rp.Sphere(2).exp([1, 0], [[0, 1], [1, 1]]), r"v\[1\] is not tangent"),
        (lambda: rp.Hyperbolic(1).norm([0, 1], [0, 1]), "v is not tangent"),
        (lambda: rp.Sphere(2).dist([1, 0], [1, 1]), "norm 1.414"),
        (lambda: rp.PositiveOrthant(2).dist([1, 1], [1, 0]), "entry 1 is 0"),
        (lambda: rp.Power(rp.Sphere(2), 2).dist([[1, 0], [1, 1]], np.eye(2)), r"grid index \[1\]"),
    ],
)
def test_bad_values_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rp.mean(DATA, E), "M must be a manifold"),
        (lambda: rp.mean(E, None), "points"),
        (lambda: rp.mean(E, DATA, penalty=0.5), "penalty must be a term"),
        (lambda: rp.mean(E, DATA, step=0.5), "step must be"),
        (lambda: rp.mean(E, DATA, stop=5), "stop must be"),
        (lambda: rp.mean(E, DATA, callback=5), "callback"),
        (lambda: rp.mean(E, DATA, step=rp.steps.Diminishing(1)), "subgradient_descent"),
        (lambda: rp.mean(E, DATA, method="cppa", step=rp.steps.Spectral()), "Diminishing"),
        (lambda: rp.gradient_descent(E, rp.L1(), None), "x0"),
        (lambda: rp.SPD(2.5), "integer"),
        (lambda: rp.stop.MaxIter(1) or rp.stop.MaxIter(2), r"\|"),
    ],
)
def test_bad_types_are_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@every_manifold
def test_an_empty_batch_gives_an_empty_result(M):
    none = np.empty((0, 4, *M.shape))
    result = rp.mean(M, none, history=True)
    assert (result.x.shape, result.success.shape, result.history.shape) == (
        (0, *M.shape),
        (0,),
        (0,),
    )
    assert "shape (0,)" in repr(result)
    assert M.dist(none, none).shape == (0, 4)
    assert M.pairwise_dist(none[:, 0]).shape == (0, 0)
    assert M.random_point(0).shape == (0, *M.shape)


@pytest.mark.memory
def test_impossible_sizes_fail_at_once():
    line = np.zeros(2**20)
    with pytest.raises(MemoryError):
        rp.Euclidean().dist(line[:, None, None], line[:, None] + np.zeros(8))
    with pytest.raises(MemoryError):
        rp.mean(rp.SPD(3), np.broadcast_to(np.eye(3), (2**45, 3, 3)))
    with pytest.raises(MemoryError):
        rp.mean(
            rp.Euclidean(),
            line.reshape(-1, 1, 1, 1, 1),
            weights=1 + line.reshape(-1, 1, 1, 1),
            x0=line[:, None],
            penalty=rp.L1(line),
        )


@pytest.mark.memory
def test_multipliers_that_cannot_fit_fail_before_any_problem_starts():
    f = rp.Composed(rp.L1(np.ones(2**22)), rp.Map.linear(np.ones((2**22, 1))))
    with pytest.raises(MemoryError):
        rp.augmented_lagrangian(rp.Euclidean(1), f, [1.0], callback=pytest.fail)
