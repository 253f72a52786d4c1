"""Scores and times on real recordings, beside pyRiemann's: ``python -m benchmarks.recordings``."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import rprox as rp

from benchmarks.harness import describe_run, extra_array, table, timed
from benchmarks.reference import Array

LABELLED = 10  # trials of each class that the target gives


def evoked_models(peer: bool = False) -> dict[str, Any]:
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    if peer:
        from pyriemann.classification import MDM as nearest
        from pyriemann.estimation import ERPCovariances, XdawnCovariances
        from pyriemann.tangentspace import TangentSpace as features

        firsts = (
            ERPCovariances(),
            ERPCovariances(estimator="oas"),
            XdawnCovariances(2, estimator="oas"),
        )
    else:
        nearest, features = rp.sklearn.NearestCentroid, rp.sklearn.TangentSpace
        evoked = rp.sklearn.EvokedCovariances
        firsts = evoked(), evoked(shrinkage="oas"), evoked(2, shrinkage="oas")
    return {
        "P300, nearest mean": make_pipeline(firsts[0], nearest()),
        "P300, OAS and tangent features": make_pipeline(
            firsts[1], features(), LogisticRegression()
        ),
        "the same after two xDAWN filters": make_pipeline(
            firsts[2], features(), LogisticRegression()
        ),
    }


def area_under_curve(model: Any, X: Array, y: Array) -> float:
    from sklearn.model_selection import cross_val_score

    return cross_val_score(model, X, y, cv=5, scoring="roc_auc").mean()


def split(X: Array, y: Array, source: int, target: int, seed: int = 0) -> tuple[Array, ...]:
    """Return the training matrices, their labels and groups, and the test set."""
    known, rng = np.zeros(len(y[target]), bool), np.random.default_rng(seed)
    for label in np.unique(y[target]):
        known[rng.choice(np.flatnonzero(y[target] == label), LABELLED, replace=False)] = True
    groups = np.repeat([source, target], [len(y[source]), known.sum()])
    train, labels = (
        np.concatenate([X[source], X[target][known]]),
        np.r_[y[source], y[target][known]],
    )
    return train, labels, groups, X[target][~known], y[target][~known]


def transfer_scores(X: Array, y: Array, source: int, target: int, draws: int = 10) -> Array:
    """Return the accuracies when raw, recentred and aligned, and of the target's trials alone."""
    return np.mean(
        [_scores(*split(X, y, source, target, seed), target) for seed in range(draws)], axis=0
    )


def _scores(
    train: Array, labels: Array, groups: Array, test: Array, truth: Array, target: int
) -> list[float]:
    nearest, own = rp.sklearn.NearestCentroid(), groups == target
    scores = [nearest.fit(train, labels).score(test, truth)]
    for step in rp.sklearn.Recenter(), rp.sklearn.Align(target):
        nearest.fit(step.fit_transform(train, labels, groups), labels)
        scores.append(nearest.score(step.transform(test, target), truth))
    return [*scores, nearest.fit(train[own], labels[own]).score(test, truth)]


def evoked_rows() -> Iterator[list[object]]:
    simulated = rp.datasets.make_evoked(1143, 4, 116, rng=0)
    remark, X = extra_array("p300", "epochs", lambda: simulated.signals)
    y = extra_array("p300", "target", lambda: simulated.labels)[1]
    for (name, ours), theirs in zip(
        evoked_models().items(), evoked_models(True).values(), strict=True
    ):
        steps = [partial(model[:2].fit_transform, X, y) for model in (ours, theirs)]
        row = timed(name + remark, *steps, rounds=4)[0]
        yield [*row, " / ".join(f"{area_under_curve(model, X, y):.3f}" for model in (ours, theirs))]


def people() -> tuple[str, Array, Array]:
    simulated = rp.datasets.make_people(3, 200, 16, rng=0)
    remark, X = extra_array(
        "motor_imagery", "subjects", lambda: simulated[0].reshape(3, 200, 16, 16)
    )
    y = extra_array("motor_imagery", "subject_labels", lambda: simulated[1].reshape(3, 200))[1]
    return remark, X, y


def transfer_row() -> list[object]:
    from pyriemann.transfer import TLRotate, encode_domains

    remark, X, y = people()
    train, labels, groups, test, truth = split(X, y, 0, 2)
    recenter = rp.sklearn.Recenter().fit(train, groups=groups)
    train, test, M = recenter.transform(train, groups), recenter.transform(test, 2), rp.SPD(16)
    encoded = encode_domains(train, labels, groups.astype(str))
    row, ours, theirs = timed(
        f"motor imagery, aligning one person to another{remark}",
        partial(rp.sklearn.Align(2).fit, train, labels, groups),
        partial(TLRotate("2", metric="riemann").fit, *encoded),
        rounds=1,
    )
    A, B = rp.mean(M, train, groups=10 * groups + labels).x.reshape(2, -1, 16, 16)
    scores, costs = [], []
    for Q in ours.rotations_[0], theirs.rotations_["0"]:
        turned = np.where((groups == 0)[:, None, None], Q @ train @ Q.T, train)
        scores.append(f"{rp.sklearn.NearestCentroid().fit(turned, labels).score(test, truth):.3f}")
        costs.append(f"{np.mean(M.dist(Q @ A @ Q.T, B) ** 2) / 2:.6f}")
    return [*row, f"{' / '.join(scores)}; costs {' / '.join(costs)}"]


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    describe_run()
    header = ["task", "rprox", "pyRiemann", "times faster", "scores"]
    table(header, [*evoked_rows(), transfer_row()])
    _, X, y = people()
    pairs = [transfer_scores(X, y, a, b) for a in range(3) for b in range(3) if a != b]
    print("Accuracies when raw, recentred, aligned, and of the target's trials alone:")
    print("all six pairs", np.mean(pairs, axis=0).round(2))
    print("the pair above", transfer_scores(X, y, 0, 2, 40).round(2))
