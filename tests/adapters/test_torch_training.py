"""rprox.torch under the compiler, in mixed precision, and on domains that it has not seen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rprox as rp

from cases import cluster, extra_data
from hard_points import conditioned

torch = pytest.importorskip("torch")
from torch.autograd import forward_ad  # noqa: E402

import rprox.torch as rt  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
every_model = pytest.mark.parametrize(
    "M", [rp.SPD(3), rp.Hyperbolic(3, curvature=-2), rp.PoincareBall(2)], ids=repr
)


def compiled(function, **options):
    torch.compiler.reset()
    return torch.compile(function, backend="aot_eager", **options)


def to_identity(X):
    identity = torch.eye(X.shape[-1], dtype=X.dtype)
    return rt.dist(rp.SPD(X.shape[-1]), X, identity) ** 2


def test_compiled_gradients_on_a_manifold_made_inside():
    gradient = compiled(torch.func.grad(to_identity))
    for n in 2, 3:
        variances = torch.arange(2.0, n + 2).double()
        expected = torch.diag(2 * variances.log() / variances)
        assert_allclose(gradient(variances.diag()), expected, atol=1e-12)


def test_compiled_forward_mode_is_refused():
    def with_duals(X):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(X[0, 0] + to_identity(forward_ad.make_dual(X, X))).tangent

    for function in torch.func.jacfwd(to_identity), with_duals:
        # The compiler of PyTorch 2.5 fails on jacfwd itself.
        with pytest.raises(RuntimeError, match=r"only in reverse mode|_jvp_treespec_compare"):
            compiled(function)(2 * torch.eye(2).double())


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_gradients_that_are_not_finite_pass(bad, rng):
    M = rp.SPD(3)
    X = torch.tensor(cluster(M, 8, rng).reshape(2, 4, 3, 3), requires_grad=True)
    for function in [
        lambda: rt.mean(M, X),
        lambda: rt.median(M, X, groups=[0, 0, 0, 1]),
        lambda: rt.log(M, X[:, :1], X),
        lambda: rt.dist(M, X[:, :1], X),
        lambda: rt.tangent_features(M, X, X[:, 0]),
        lambda: rt.powm(X, 0.5),
    ]:
        weights = torch.ones_like(function())
        (expected,) = torch.autograd.grad(function(), X, weights)
        weights[1] = bad
        (found,) = torch.autograd.grad(function(), X, weights)
        assert_allclose(found[0], expected[0], atol=1e-12)
        assert found[1].isnan().all()


@every_model
def test_a_scaler_skips_the_step_that_overflows(M, rng):
    layer, X = rt.BatchNorm(M), torch.tensor(cluster(M, 8, rng)).float().requires_grad_()
    scaler, optimizer = torch.amp.GradScaler("cpu"), torch.optim.SGD(layer.parameters(), 0.1)
    scaler.scale(1e36 * layer(X).square().sum()).backward()
    scaler.step(optimizer)
    scaler.update()
    assert scaler.get_scale() == 2**15
    assert not layer.bias.any()


@every_model
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_batch_norm_under_autocast(M, dtype, rng):
    X = torch.tensor(cluster(M, 20, rng), dtype=dtype, requires_grad=True)
    with torch.autocast("cpu"):
        Y = rt.BatchNorm(M)(X)
    Y.square().sum().backward()
    origin = M._center_and_spread()[0]
    assert M.dist(rp.mean(M, Y).x, origin) < 1e-3
    assert np.mean(M.dist(Y, origin) ** 2) == pytest.approx(1, rel=1e-2)
    assert X.grad.isfinite().all()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("unit", [1, 1e3, 1e6])
def test_batch_norm_after_clipping_in_float32(shared, unit, rng):
    M, factors = rp.SPD(8), rng.standard_normal((30, 8, 5))
    if shared:
        factors = conditioned(8, 1, 10, rng)[0][:, :5] @ factors[:, :5]
    X = torch.tensor(unit * factors @ factors.swapaxes(1, 2)).float().requires_grad_()
    layer, clipped = rt.BatchNorm(M), rt.clip_eigenvalues(X, 1e-4)
    assert np.linalg.eigvalsh(clipped.detach().double()).min() > 0
    for _ in range(2):
        Y = layer(clipped)
    Y.square().sum().backward()
    assert np.mean(M.dist(Y, np.eye(8)) ** 2) == pytest.approx(1, rel=1e-2)
    assert X.grad.isfinite().all()
    assert M.contains(layer.eval()(clipped)).all()


@every_model
def test_batch_norm_loads_into_empty_memory(M, rng):
    layer, X = rt.BatchNorm(M), torch.tensor(cluster(M, 9, rng)).float()
    layer(X)
    with torch.device("meta"):
        other = rt.BatchNorm(M)
    for buffer in other.to_empty(device="cpu").buffers():
        buffer.fill_(-7)
    other.load_state_dict(layer.state_dict())
    assert_allclose(other.eval()(X).detach(), layer.eval()(X).detach())


@every_model
def test_batch_norm_on_a_domain_that_it_never_saw(M, rng):
    layer, X = rt.BatchNorm(M, groups=2).double().eval(), torch.tensor(cluster(M, 9, rng))
    Y = layer(X, 1).detach()
    assert M.dist(rp.mean(M, Y).x, M._center_and_spread()[0]) < 1e-6
    assert not layer.batches.any()
    with pytest.warns(UserWarning, match="group 1 has no running statistics.*train mode"):
        layer(X[:1], 1)
    with torch.no_grad():
        layer.train()(X, 1)
    assert_allclose(layer.eval()(X[:1], 1).detach(), Y[:1], atol=1e-9)


def test_batch_norm_on_a_second_session():
    X, y, day = (extra_data("motor_imagery", k) for k in ("covariances", "label", "session"))
    layer, X = rt.BatchNorm(rp.SPD(22), groups=2, scale=False).double(), torch.tensor(X)
    model = rp.sklearn.NearestCentroid().fit(layer(X[day == 0], 0), y[day == 0])
    assert model.score(layer.eval()(X[day == 1], 1), y[day == 1]) == pytest.approx(0.743, abs=1e-3)
