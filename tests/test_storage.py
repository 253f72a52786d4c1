"""Pickling. Files in stored/ are never rewritten: each is what a released format looks like."""

import copy
import dataclasses
import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rprox as rp

from cases import every_manifold

E, POINTS = rp.Euclidean(2), np.array([[0.0, 1.0], [2.0, 0.5], [4.0, 4.0]])
X = np.array([1.0, 2.0])


def values():
    steps, stop = rp.steps, rp.stop
    return [
        rp.Euclidean(),
        rp.Euclidean(2, 3),
        rp.PositiveOrthant(3),
        rp.Hyperbolic(2),
        rp.Hyperbolic(9, curvature=-3, time="first"),
        rp.Hyperbolic(30, curvature=-0.2),
        rp.PoincareBall(4, curvature=-0.3),
        rp.SPD(1),
        rp.SPD(3),
        rp.SPD(6),
        rp.HPD(3),
        rp.Sphere(4),
        rp.Oblique(9, 3),
        rp.Power(rp.SPD(2), 3, 4),
        rp.Power(rp.Hyperbolic(2), 5),
        steps.Spectral(),
        steps.Constant(1),
        steps.Backtracking(1),
        steps.NonconvexBacktracking(1),
        steps.Armijo(),
        steps.Adaptive(),
        steps.Diminishing(1),
        steps.Geometric(1, 0.5),
        (stop.Residual(1) | stop.CostChange(1) | stop.StepLength(1)) & stop.EuclideanGradient(1),
        stop.Target(1) | stop.MaxIter(1) | stop.TimeLimit(1),
        *list(rp.Status)[:7],
    ]


def terms():
    return [
        (E, rp.SquaredDistances(POINTS, [1, 2, 3]) + 2 * rp.Distances(POINTS), X),
        (E, rp.Distance(POINTS[0]) + rp.L1([1, 2]) + rp.Ball(X, 1.0), X),
        (E, rp.Function(np.sum, egrad=np.ones_like), X),
        (rp.Power(E, 3), rp.TotalVariation(2), POINTS),
        (
            rp.PositiveOrthant(2),
            rp.problems.Problem1(1, 2, 3, 4) + rp.problems.Problem2(1, 2, 1, 4),
            X,
        ),
        (
            rp.SPD(2),
            rp.problems.Problem3() + rp.problems.Problem4() + rp.problems.LogDetQuartic(),
            np.diag(X),
        ),
        (rp.Oblique(2, 2), rp.problems.PCAMisfit(POINTS, 2), np.eye(2)),
    ]


def results():
    states = []
    single = rp.median(
        E, POINTS, method="bundle", stop=rp.stop.MaxIter(2), history=True, callback=states.append
    )
    return [single, single.history, states[0], rp.mean(E, [POINTS, POINTS], history=True)]


def estimators():
    return [
        rp.sklearn.NearestCentroid(E, penalty=rp.L1(0.1)).fit(POINTS, [0, 0, 1]),
        rp.sklearn.SparsePCA(1).fit(POINTS),
    ]


def later_values():
    """What format 2 added."""
    return [rp.Circle(), rp.LogEuclidean(3), rp.Rotations(), rp.Grassmann(5, 2), rp.Stiefel(4, 2)]


def later_estimators():
    matrices = np.eye(2) + POINTS[:, None] * POINTS[:, :, None]
    return [
        (rp.sklearn.Covariances("oas", "diagonal").fit(matrices), matrices),
        (rp.sklearn.CommonSubspace().fit(matrices), matrices),
        (rp.sklearn.TangentSpace().fit(matrices), matrices),
        (rp.sklearn.KMeans(2, init=POINTS[1:]).fit(POINTS), POINTS),
        (rp.sklearn.SparsePCA(1, orthogonal=True).fit(POINTS), POINTS),
    ]


def values_of_format_3():
    return [rp.Circle(period=24), rp.Rotations(4), rp.Product(rp.Sphere(3), E, scales=[2, 0.5])]


def terms_of_format_3():
    A, poses = POINTS[:2], rp.Product(E, rp.Sphere(2))
    return [
        (E, rp.Composed(rp.L1(2), rp.Map.linear(A)), X),
        (E, rp.Composed(rp.Max(), rp.Map.linear(POINTS)), X),
        (E, rp.Bounds(0, 3), X),
        (poses, rp.OnFactor(0, rp.SquaredDistances(POINTS)), poses.join(X, [0.6, 0.8])),
    ]


def results_of_format_3():
    f = rp.SquaredDistances(POINTS) + rp.Composed(rp.Bounds(upper=1), rp.Map.linear([[1.0, 1.0]]))
    return [rp.augmented_lagrangian(E, f, X), rp.mean(E, [POINTS, POINTS]), rp.Status.INFEASIBLE]


def estimators_of_format_3():
    matrices = np.eye(2) + POINTS[:, None] * POINTS[:, :, None]
    epochs = np.cos(np.arange(96.0) ** 2).reshape(4, 2, 12)
    people, labels, groups = np.concatenate([matrices, matrices @ matrices]), [0, 1, 2], [0, 1]
    return [
        (rp.sklearn.EvokedCovariances(shrinkage="oas").fit(epochs, [0, 1, 0, 1]), epochs),
        (rp.sklearn.Recenter().fit(matrices), matrices),
        (rp.sklearn.Align(0).fit(people, labels * 2, np.repeat(groups, 3)), matrices),
        (rp.sklearn.CommonSubspace(drop=[0]).fit(matrices), matrices),
        (rp.sklearn.SparsePCA(1).fit(POINTS), POINTS),
    ]


def values_of_format_4():
    return [
        rp.BuresWasserstein(3),
        rp.Poses(scale=2),
        rp.Poses(2),
        rp.Rotations(2),
        rp.Status.UNBOUNDED,
    ]


def terms_of_format_4():
    image, rows = rp.Power(rp.Euclidean(), 3, 2), rp.Map.linear(POINTS, [1, 0, 2])
    return [
        (image, rp.TotalVariation(2, beta=0.5, isotropic=True), POINTS),
        *(
            (E, rp.Composed(loss, rows), X)
            for loss in (rp.Squares(), rp.Huber(0.5), rp.Cauchy(2), rp.GemanMcClure(3))
        ),
        (E, rp.L1(2, per_entry=[1, 3]), X),
        (rp.Euclidean(3, 2), rp.L21(2, per_row=[1, 0, 3]), POINTS),
        (E, rp.Function.from_numpy(np.linalg.norm), X),
        (E, rp.Function.from_numpy(np.dot, data=POINTS), X),
        (rp.Power(E, 3), rp.Function.from_numpy(np.dot, on=[[0, 1], [1, 2]]), POINTS),
        (E, rp.Composed(rp.L1(), rp.Map.from_numpy(np.sin)), X),
    ]


def results_of_format_4():
    f = rp.SquaredDistances(POINTS) + rp.Composed(rp.Bounds(upper=1), rp.Map.linear([[1.0, 1.0]]))
    return [rp.newton(E, f, X), rp.mean(E, POINTS, weights=[[-1, 1, 1], [1, 0, 1]], signed=True)]


def estimators_of_format_4():
    matrices = POINTS[:, None] * POINTS[:, :, None]
    return [(rp.sklearn.NearestCentroid(rp.BuresWasserstein(2)).fit(matrices, [0, 0, 1]), matrices)]


def assert_same_fields(a, b):
    if isinstance(a, (rp.Result, rp.History, rp.State)):
        assert vars(a).keys() == vars(b).keys()
        for name in vars(a):
            assert_same_fields(getattr(a, name), getattr(b, name))
    elif np.asarray(a).dtype == object and np.ndim(a):
        for pair in zip(a, b, strict=True):
            assert_same_fields(*pair)
    elif np.asarray(a).dtype == float:
        assert_allclose(a, b, atol=1e-12)
    elif not isinstance(a, str):
        assert_array_equal(a, b)


def stored_bytes(name, version=1):
    return (Path(__file__).parent / "stored" / f"{name}-{version}.pickle").read_bytes()


def stored(name):
    return pickle.loads(stored_bytes(name))


class Names(pickle.Unpickler):
    """Lists the classes and functions that a pickle names."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.found = set()

    def find_class(self, module, name):
        self.found.add((module, name))
        return super().find_class(module, name)

    def read(self):
        self.load()
        return self.found


@pytest.fixture(params=["pickle", "deepcopy", "format 1"])
def restore(request):
    return {
        "pickle": lambda make: pickle.loads(pickle.dumps(make())),
        "deepcopy": lambda make: copy.deepcopy(make()),
        "format 1": lambda make: stored(make.__name__),
    }[request.param]


def test_values(restore):
    restored = restore(values)
    assert restored == values()
    for M in restored:
        assert not isinstance(M, rp.Manifold) or M.contains(M.random_point(rng=0))


@every_manifold
def test_every_manifold_survives_a_pickle(M):
    point = M.random_point(rng=0)
    restored = pickle.loads(pickle.dumps(M))
    assert restored == M
    assert restored.contains(point)


def test_terms(restore):
    for (M, term, x), (_, original, _) in zip(restore(terms), terms(), strict=True):
        assert_allclose(term.value(M, x), original.value(M, x))


def test_results(restore, request):
    for restored, original in zip(restore(results), results(), strict=True):
        if isinstance(original, rp.Result) and "format" in request.node.name:
            original.is_global &= False  # nothing was proven then
            original.solvers = ()
        assert_same_fields(restored, original)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_estimators(restore):
    pytest.importorskip("sklearn")
    for restored, original in zip(restore(estimators), estimators(), strict=True):
        assert_allclose(restored.transform(POINTS), original.transform(POINTS), atol=1e-6)
        assert restored.get_params().keys() == original.get_params().keys()


def test_values_of_format_2():
    *manifolds, penalty = pickle.loads(stored_bytes("values", 2))
    assert manifolds == later_values()
    assert all(M.contains(M.random_point(rng=0)) for M in manifolds)
    assert penalty.value(rp.Euclidean(1, 2), [[3, 4]]) == 10


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_estimators_of_format_2():
    pytest.importorskip("sklearn")
    models = pickle.loads(stored_bytes("estimators", 2))
    for restored, (original, data) in zip(models, later_estimators(), strict=True):
        assert_allclose(restored.transform(data), original.transform(data), atol=1e-6)


def test_format_3():
    values, terms, results = (
        pickle.loads(stored_bytes(name, 3)) for name in ("values", "terms", "results")
    )
    assert values == values_of_format_3()
    for (M, term, x), (_, original, _) in zip(terms, terms_of_format_3(), strict=True):
        assert_allclose(term.value(M, x), original.value(M, x))
    constrained, batch, status = results
    assert constrained.success
    assert_allclose(constrained.x, [7 / 12, 5 / 12], atol=1e-6)
    assert_allclose(constrained.multipliers[0], [17 / 12], atol=1e-5)
    assert_same_fields(batch, dataclasses.replace(results_of_format_3()[1], solvers=()))
    assert status is rp.Status.INFEASIBLE


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.filterwarnings("ignore:.*too small to centre", "ignore:X has no groups")
def test_estimators_of_format_3():
    pytest.importorskip("sklearn")
    models = pickle.loads(stored_bytes("estimators", 3))
    for restored, (original, data) in zip(models, estimators_of_format_3(), strict=True):
        assert_allclose(restored.transform(data), original.transform(data), atol=1e-6)


def test_format_4():
    values, terms, results = (
        pickle.loads(stored_bytes(name, 4)) for name in ("values", "terms", "results")
    )
    assert values == values_of_format_4()
    for (M, term, x), (_, original, _) in zip(terms, terms_of_format_4(), strict=True):
        assert_allclose(term.value(M, x), original.value(M, x))
    constrained, batch = results
    assert constrained.solvers == ("newton",)
    assert_allclose(constrained.multipliers[0], [17 / 12], atol=1e-6)
    assert_allclose(batch.x, [[6, 3.5], [2, 2.5]])
    assert vars(batch).keys() == vars(results_of_format_4()[1]).keys()


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_estimators_of_format_4():
    pytest.importorskip("sklearn")
    models = pickle.loads(stored_bytes("estimators", 4))
    for restored, (original, data) in zip(models, estimators_of_format_4(), strict=True):
        assert_allclose(restored.transform(data), original.transform(data), atol=1e-6)


def test_pickles_name_no_compiled_module():
    rp.SPD(3).dist(np.eye(3), np.eye(3))
    assert b"_core" not in pickle.dumps([values(), terms(), results()], protocol=0).replace(
        b"numpy._core", b""
    )


@pytest.mark.parametrize("make", [values, terms, results])
def test_new_pickles_name_the_classes_of_format_1(make):
    def classes(data):
        return {(module, name) for module, name in Names(data).read() if "rprox" in module}

    assert classes(pickle.dumps(make())) == classes(stored_bytes(make.__name__))


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("_autodiff", "TorchObjective"),
        ("_autodiff", "JaxObjective"),
        ("_centers", "mean"),
        ("_covariances", "shrink"),
        ("_denoise", "denoise_tv"),
        ("_dispatch", "instruction_set"),
        ("_pointers", "Pointer"),
        ("_solvers", "proximal_gradient"),
        ("_sparse_pca", "sparse_pca"),
        ("dask", "median"),
        ("function", "_CompiledFunction"),
        ("manifold", "Manifold"),
    ],
)
def test_other_names_in_pickles_of_format_1(module, name):
    program = f"import pickle; print(pickle.loads(b'crprox.{module}\\n{name}\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == name
