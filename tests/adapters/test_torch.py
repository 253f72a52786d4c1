"""Gradients through the geometry, against differences and mpmath."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp
from rprox._compiled import core

from cases import MANIFOLDS, cluster, run_python
from hard_points import conditioned

torch = pytest.importorskip("torch")
from torch.autograd import gradcheck  # noqa: E402

import rprox.torch as rt  # noqa: E402
from rprox.torch import _operators  # noqa: E402

SMALL = [M for M in MANIFOLDS if core.has_derivatives(M) and np.prod(M.shape) <= 27]
SMALL += [rp.SPD(4), rp.Oblique(3, 2), rp.Power(rp.SPD(2), 2)]
every_manifold = pytest.mark.parametrize("M", SMALL, ids=repr)
MATRIX_FUNCTIONS = [(rt.logm, ()), (rt.expm, ()), (rt.powm, (-0.7,)), (rt.clip_eigenvalues, (0.9,))]


def leaf(array):
    return torch.tensor(np.array(array), requires_grad=True)


def check(function, *arrays, **options):
    assert gradcheck(function, [leaf(a) for a in arrays], atol=2e-6, rtol=1e-5, **options)


@every_manifold
@pytest.mark.parametrize("spread", [1.0, 0.0])
def test_operations(M, spread, rng):
    p, q = cluster(M, 2, rng, spread)
    v, others = M.log(p, q), np.stack([q, M.geodesic(q, p, 1.3)])
    features = rp.tangent_features(M, others, p)
    for name, arguments in {
        "dist": (p, q),
        "log": (p, q),
        "exp": (p, v),
        "geodesic": (p, q, 0.3),
        "tangent_features": (others, p),
        "from_tangent_features": (features, p),
    }.items():
        function = getattr(rt, name)
        expected = (
            getattr(rp, name)(M, *arguments) if "features" in name else getattr(M, name)(*arguments)
        )
        assert_array_equal(function(M, *map(leaf, arguments)).detach(), expected)
        check(lambda *tensors, function=function: function(M, *tensors), *arguments)


@pytest.mark.parametrize("M", [rp.Sphere(3), rp.Rotations()], ids=repr)
@pytest.mark.parametrize("length", [np.pi, 4.0, 9.0])
def test_steps_beyond_the_cut_locus(M, length, rng):
    p = M.random_point(rng=rng)
    v = M.random_tangent(p, rng=rng)
    check(lambda p, v: rt.exp(M, p, v), p, length * v / M.norm(p, v))


@every_manifold
@pytest.mark.parametrize("center", [rt.mean, rt.median])
@pytest.mark.slow
def test_centres(M, center, rng):
    points = cluster(M, 5, rng)

    def call(points, weights):
        return center(M, points, weights=weights)

    check(call, points, 1 + rng.random(5), fast_mode=True)
    check(call, points[[0, 0, 0] if center is rt.mean else [0, 1, 2]], [5.0, 1, 1])


@pytest.mark.parametrize("M", [rp.SPD(3), rp.HPD(3), rp.LogEuclidean(3)], ids=repr)
@pytest.mark.parametrize("gap", [0, 1e-9])
def test_equal_eigenvalues(M, gap):
    points = np.array([np.eye(3), np.diag([2, 2 + gap, 0.5]), (3 + gap) * np.eye(3)])
    points = points.astype(complex if isinstance(M, rp.HPD) else float)
    for call in (
        lambda X: rt.log(M, X[0], X),
        lambda X: rt.exp(M, X[1], X),
        lambda X: rt.geodesic(M, X[0], X, 0.5),
        lambda X: rt.tangent_features(M, X, X[0]),
        lambda X: rt.mean(M, X),
        lambda X: rt.median(M, X),
    ):
        check(call, points)


def test_coincident_points_and_collinear_medians():
    M, X = rp.SPD(2), leaf(np.tile(np.eye(2), (4, 1, 1)))
    rt.dist(M, X[0], X[1]).backward()
    assert not X.grad.any()
    rt.median(M, X).trace().backward()
    assert_allclose(X.grad, X.detach() / 4)
    ends, weights = leaf([np.eye(2), np.diag([4.0, 9.0])]), leaf([1.0, 1.0])
    rt.median(M, ends, weights=weights).sum().backward()
    assert ends.grad.abs().max() < 10
    assert weights.grad.abs().max() < 1e-8


@pytest.mark.parametrize(("function", "parameters"), MATRIX_FUNCTIONS)
@pytest.mark.parametrize(
    "spectrum",
    [[0.3, 0.7, 2, 5], [1, 1, 1, 1], [0.5, 0.5, 2, 2], [2, 2 + 1e-9, 2 + 1e-13, 2.3], [1.2]],
)
def test_matrix_functions(function, parameters, spectrum, rng):
    Q = np.linalg.qr(rng.standard_normal((3, len(spectrum), len(spectrum))))[0]
    scalar = {"logm": np.log, "expm": np.exp, "powm": np.power, "clip_eigenvalues": np.maximum}
    X = Q * spectrum @ Q.swapaxes(1, 2)
    expected = Q * scalar[function.__name__](spectrum, *parameters) @ Q.swapaxes(1, 2)
    assert_allclose(function(torch.tensor(X), *parameters), expected, atol=1e-12)
    check(function, X, *parameters)
    check(function, np.diag(spectrum) * 1.0, *([[p, 2 * p] for p in parameters]))


def exact(function, X):
    values, vectors = mpmath.eigsy(X)
    return vectors * mpmath.diag([function(v) for v in values]) * vectors.T


def exact_log(P, Q):
    root, inverse = exact(mpmath.sqrt, P), exact(lambda v: v**-0.5, P)
    return root * exact(mpmath.log, inverse * Q * inverse) * root


def exact_midpoint(P, Q):
    root, inverse = exact(mpmath.sqrt, P), exact(lambda v: v**-0.5, P)
    return root * exact(mpmath.sqrt, inverse * Q * inverse) * root


@pytest.mark.parametrize("condition", [1e2, 1e5, 1e8])
@pytest.mark.parametrize("unit", [1e-12, 1])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda P, Q: rt.logm(P), lambda P, Q: exact(mpmath.log, P)),
        (lambda P, Q: rt.powm(P, -0.5), lambda P, Q: exact(lambda v: v**-0.5, P)),
        (lambda P, Q: rt.log(rp.SPD(4), P, Q), exact_log),
        (lambda P, Q: rt.geodesic(rp.SPD(4), P, Q, 0.5), exact_midpoint),
        (lambda P, Q: rt.mean(rp.SPD(4), torch.stack([P, Q]), tol=1e-6), exact_midpoint),
    ],
    ids=["logm", "powm", "log", "geodesic", "mean"],
)
def test_ill_conditioned_matrices(ours, theirs, condition, unit, rng):
    pair, G = unit * conditioned(4, 2, condition, rng), rng.standard_normal((4, 4))
    pair, directions = (a + a.swapaxes(1, 2) for a in (pair, rng.standard_normal((2, 4, 4))))
    tensor = leaf(pair)
    (ours(*tensor) * torch.tensor(G)).sum().backward()
    for k in range(2):
        with mpmath.workdps(90):
            matrices, h = [mpmath.matrix(X.tolist()) for X in pair], mpmath.mpf("1e-45")
            before = theirs(*matrices)
            matrices[k] += h * mpmath.matrix(directions[k].tolist())
            slope = np.vdot(G, np.array(((theirs(*matrices) - before) / h).tolist(), float))
        size = np.linalg.norm(tensor.grad[k].numpy()) * np.linalg.norm(directions[k])
        assert abs(np.vdot(tensor.grad[k].numpy(), directions[k]) - slope) <= 1e-6 * size


def test_batches_groups_and_strides(rng):
    M, groups = rp.SPD(2), ["b", "a", "b", "a", "b"]
    points, weights = cluster(M, (5, 2), rng), 1 + rng.random((3, 1, 5))
    expected = rp.mean(M, points.swapaxes(0, 1), weights=weights, groups=groups).x

    def call(points, weights):
        return rt.mean(M, points.transpose(0, 1).mT, weights=weights, groups=groups)

    assert_allclose(call(leaf(points), leaf(weights)).detach(), expected, atol=1e-7)
    check(call, points, weights)
    check(lambda p, q, t: rt.geodesic(M, p, q, t), points[:3, :1], points[0], rng.random((3, 1)))


def test_a_point_of_weight_zero_may_be_nan(rng):
    X, weights = (
        leaf(cluster(rp.SPD(3), 4, rng) * np.array([1, 1, 1, np.nan])[:, None, None]),
        leaf([1.0, 1, 0, 0]),
    )
    rt.mean(rp.SPD(3), X, weights=weights).sum().backward()
    assert not X.grad[2:].any()
    assert weights.grad[:3].all()


@pytest.mark.parametrize(
    "M", [rp.SPD(3), rp.HPD(2), rp.Sphere(3), rp.Hyperbolic(2), rp.Rotations()], ids=repr
)
def test_single_precision(M, rng):
    double = torch.tensor(cluster(M, 5, rng))
    single = double.to(torch.complex64 if double.is_complex() else torch.float32)
    for call in (
        lambda X: rt.mean(M, X),
        lambda X: rt.median(M, X, weights=torch.tensor([9.0, 1, 1, 1, 1])),
        lambda X: rt.geodesic(M, X[0], X[1:], 0.3),
        lambda X: rt.exp(M, X[2], rt.log(M, X[2], X)),
        lambda X: rt.dist(M, X[0], X) * X[0].flatten()[0],
    ):
        gradients = []
        for X in double.requires_grad_(), single.requires_grad_():
            result = call(X)
            assert result.dtype == X.dtype
            gradients += torch.autograd.grad((result.real + 0.5).exp().sum(), X)
        assert_allclose(*gradients, atol=2e-4 * gradients[0].abs().max())


def test_errors_and_warnings(rng):
    X = torch.tensor(cluster(rp.SPD(3), (2, 3), rng))
    bad, skew = X.clone(), X.clone()
    bad[1, 2] *= -1
    skew[1, 2, 0, 1] += 0.1
    for call, message in [
        (lambda: rt.logm(bad), r"X\[1, 2\] is not on SPD"),
        (lambda: rt.mean(rp.SPD(3), bad), r"points\[1, 2\] is not on SPD"),
        (lambda: rt.mean(rp.SPD(3), skew), r"points\[1, 2\].*not symmetric"),
        (lambda: rt.expm(skew), r"X\[1, 2\] is not symmetric"),
        (lambda: rt.expm(1e4 * X), "non-finite"),
        (lambda: rt.powm(X * np.nan, 2), r"X\[0, 0\] has non-finite"),
        (lambda: rt.logm(X[..., :2]), "must have shape"),
        (lambda: rt.dist(rp.SPD(4), X, X), "must have shape"),
        (lambda: rt.mean(rp.Grassmann(3, 2), X), "no derivatives"),
    ]:
        with pytest.raises((ValueError, NotImplementedError), match=message):
            call()
    with pytest.warns(rp.ConvergenceWarning):
        rt.mean(rp.SPD(3), X, tol=1e-30)
    (gradient,) = torch.autograd.grad(rt.logm(X.requires_grad_()).sum(), X, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        gradient.sum().backward()
    assert isinstance(rp.mean(rp.SPD(3), X).x, np.ndarray)


@pytest.mark.parametrize(
    "name", ["mean", "grouped_median", "geodesic", "dist", "tangent_features", "matrix_power"]
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_the_operators_are_well_registered(name, rng):
    X, weights = leaf(cluster(rp.SPD(3), (2, 4), rng)), leaf(1 + rng.random(4))
    tensors = {
        "mean": [X, weights],
        "grouped_median": [X, weights, torch.tensor([5, 2, 5, 5])],
        "geodesic": [X, leaf(np.eye(3)), weights],
        "dist": [X, leaf(np.eye(3))],
        "tangent_features": [X, leaf(np.eye(3))],
        "matrix_power": [X, weights],
    }[name]
    settings = name, "" if "matrix" in name else _operators.describe(rp.SPD(3)), 0.0
    torch.library.opcheck(_operators.evaluate, (*settings, tensors))
    results = _operators.evaluate(*settings, tensors)
    given = [tensor.detach() for tensor in (*tensors, *results, results[0])]
    torch.library.opcheck(_operators.pull_back, (*settings, given))


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:The .grad"
)
def test_compile_vmap_and_no_grad(rng):
    M, X = rp.SPD(3), leaf(cluster(rp.SPD(3), (3, 4), rng))
    powers, layer = torch.tensor([[0.5], [2.0]]), rt.BatchNorm(M).double()

    def loss(X):
        center = rt.mean(M, X)
        return rt.dist(M, center, X[..., 0, :, :]) + rt.powm(center, powers).sum((0, -1, -2)).sum()

    expected = torch.autograd.grad(sum(map(loss, X)).sum(), X)[0]
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for total in sum(map(compiled, X)), torch.vmap(loss, in_dims=1)(X.transpose(0, 1)):
        assert_allclose(torch.autograd.grad(total.sum(), X)[0], expected, atol=1e-10)
    assert_allclose(
        torch.compile(layer, backend="aot_eager", fullgraph=True)(X).detach(), layer(X).detach()
    )
    with torch.no_grad():
        assert not loss(X[0]).requires_grad


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_transforms(rng):
    M, X = rp.SPD(2), leaf(cluster(rp.SPD(2), (3, 4), rng))

    def loss(X):
        return rt.logm(rt.mean(M, X))[..., 0, 1].sum()

    expected = torch.autograd.grad(loss(X), X)[0]
    assert_allclose(torch.vmap(torch.func.grad(loss))(X.detach()), expected, atol=1e-12)
    with pytest.raises(NotImplementedError, match="reverse mode"):
        torch.func.jvp(loss, (X.detach(),), (X.detach(),))


def test_the_distance_between_antipodes_has_a_gradient():
    p = leaf([0.6, 0.0, 0.8])
    rt.dist(rp.Sphere(3), p, -p.detach()).backward()
    assert p.grad.norm().item() == pytest.approx(1)


def test_threads_follow_torch(monkeypatch):
    seen, before = [], torch.get_num_threads()
    decompose = core.decompose
    monkeypatch.setattr(
        core, "decompose", lambda X: seen.append(core.thread_limit.get()) or decompose(X)
    )
    for count in 1, 2, before:
        torch.set_num_threads(count)
        rt.logm(torch.eye(2))
    assert seen == [1, 2, before]


def test_the_same_bits_on_any_thread_count(rng):
    M, before, gradients = rp.SPD(12), torch.get_num_threads(), []
    X = leaf(cluster(M, 300, rng))
    for count in 1, 3, before:
        torch.set_num_threads(count)
        gradients += torch.autograd.grad(rt.mean(M, X)[0, 1] + rt.logm(X)[7, 2, 3], X)
    assert_array_equal(gradients[0], gradients[1])
    assert_array_equal(gradients[0], gradients[2])


def test_importing_rprox_leaves_torch_alone():
    assert run_python("import sys; print('torch' in sys.modules)") == "False"


@pytest.mark.parametrize(
    "M", [rp.SPD(3), rp.Hyperbolic(3, curvature=-2), rp.PoincareBall(2)], ids=repr
)
class TestBatchNorm:
    def test_each_domain_gets_the_learnt_centre_and_spread(self, M, rng):
        layer, group = rt.BatchNorm(M, groups=3).double(), torch.tensor([2, 0] * 8)
        X = np.stack([cluster(M, 8, rng, spread) for spread in (0.5, 1.5)], axis=1).reshape(
            16, *M.shape
        )
        bias = 0.3 * rng.standard_normal(M.dim)
        layer.load_state_dict(
            {"bias": torch.tensor(bias), "log_spread": torch.tensor(-1.0)}, strict=False
        )
        Y = layer(torch.tensor(X), group).detach().numpy()
        target = rp.from_tangent_features(M, [bias], M._center_and_spread()[0])[0]
        for own in Y[::2], Y[1::2]:
            assert M.dist(rp.mean(M, own).x, target) < 1e-6
            assert np.mean(M.dist(target, own) ** 2) == pytest.approx(np.exp(-2), rel=1e-3)
        assert layer.batches.tolist() == [1, 0, 1]
        assert_allclose(layer.eval()(torch.tensor(X), group).detach(), Y, atol=1e-9)

    @pytest.mark.parametrize("options", [{}, {"scale": False}, {"bias": False}])
    def test_gradients(self, M, options, rng):
        layer = rt.BatchNorm(M, **options).double()
        names, values = zip(*layer.named_parameters(), strict=True)

        def call(X, *parameters):
            return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), X)

        check(call, cluster(M, 4, rng), *(0.2 * rng.standard_normal(v.shape) for v in values))

    def test_running_statistics(self, M, rng):
        layer, other = rt.BatchNorm(M, momentum=0.25), rt.BatchNorm(M)
        first, second = (torch.tensor(cluster(M, 9, rng)).float() for _ in range(2))
        assert layer(first[:1]).isfinite().all()
        assert layer(first).dtype == layer(second).dtype == torch.float32
        expected = M.geodesic(rp.mean(M, first).x, rp.mean(M, second).x, 0.25)
        assert M.dist(layer.running_mean[0], expected) < 1e-4
        other.load_state_dict(layer.state_dict())
        alone = layer(first[:1]).detach()
        assert layer.batches.item() == 2
        assert_allclose(other.eval()(first).detach()[:1], alone, atol=1e-5)
        assert_allclose(other.to(torch.float64)(first.double()).detach()[:1], alone, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("center", ["mean", "median"])
@pytest.mark.parametrize("form", ["scipy", "coo", "csr"])
@pytest.mark.parametrize("M", [rp.SPD(3), rp.Sphere(3), rp.HPD(2)], ids=repr)
def test_sparse_weights_have_the_gradients_of_dense_ones(M, form, center, rng):
    from scipy import sparse

    dense = rng.uniform(0.5, 1, (6, 9)) * (
        np.abs(np.subtract.outer(np.arange(6), np.arange(9))) < 3
    )
    points = torch.tensor(cluster(M, 18, rng).reshape(2, 9, *M.shape), requires_grad=True)
    weights, function = torch.tensor(dense, requires_grad=True), getattr(rt, center)
    given = {
        "scipy": sparse.csc_array(dense),
        "coo": weights.to_sparse(),
        "csr": weights.to_sparse_csr(),
    }
    result, expected = (
        function(M, points, weights=given[form]),
        function(M, points[:, None], weights=weights),
    )
    torch.testing.assert_close(result, expected)
    G = torch.randn(result.shape, dtype=result.dtype, generator=torch.Generator().manual_seed(0))
    wanted = [points] if form == "scipy" else [points, weights]
    found, right = (torch.autograd.grad(x, wanted, G) for x in (result, expected))
    torch.testing.assert_close(found[0], right[0])
    if form != "scipy":
        torch.testing.assert_close(found[1].to_dense(), right[1] * (weights > 0))


def test_an_empty_sparse_row_is_named():
    from scipy import sparse

    with pytest.raises(ValueError, match=r"weights\[1\] are all zero"):
        rt.mean(rp.Euclidean(), torch.ones(2), weights=sparse.csr_array([[1, 0], [0, 0]]))
