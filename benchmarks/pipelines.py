"""From signals to features, and clustering: ``python -m benchmarks.pipelines``."""

import warnings
from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np
from nilearn.connectome import ConnectivityMeasure
from pyriemann.clustering import Kmeans
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.pipeline import make_pipeline

import rprox as rp

from benchmarks import reference
from benchmarks.harness import describe_run, extra_memory, table, timed
from benchmarks.workloads import SEED, to_features


def rows() -> Iterator[list[object]]:
    for shape in (570, 22, 1000), (150, 62, 1000):
        signals = rp.datasets.make_eeg(*shape, rng=SEED).signals
        row, ours, theirs = timed(
            "epochs to OAS to features, {} × {} × {:,}, against pyRiemann".format(*shape),
            partial(to_features("oas").fit_transform, signals),
            partial(make_pipeline(Covariances("oas"), TangentSpace()).fit_transform, signals),
        )
        yield [*row, f"features within {np.abs(ours - theirs).max():.0e}"]

    series = rp.datasets.make_fmri(30, 116, 180, rng=SEED).signals
    peer = ConnectivityMeasure(kind="tangent", vectorize=True, standardize=False)
    for name, options in {
        "series to Ledoit-Wolf to features, 30 × 116 × 180, against nilearn": {},
        "the same with `tol=1e-4`, near nilearn's accuracy": {"tangentspace__tol": 1e-4},
    }.items():
        model = to_features("ledoit_wolf").set_params(**options)
        row, _, _ = timed(
            name,
            partial(model.fit_transform, series),
            partial(peer.fit_transform, [np.ascontiguousarray(each.T) for each in series]),
        )
        ours, theirs = (
            reference.mean_residual(reference.SPD(), x, model[0].transform(series))
            for x in (model[1].reference_, peer.mean_)
        )
        yield [*row, f"residuals {ours:.0e} / {theirs:.0e}"]

    X = rp.datasets.load_emg().covariances
    centers = X[np.random.default_rng(SEED).choice(len(X), 5, replace=False)]
    # pyRiemann's own `init` cannot take matrices.
    with mock.patch("pyriemann.clustering._init_centroids", return_value=centers):
        row, ours, theirs = timed(
            "5 clusters of the EMG covariances, against pyRiemann",
            partial(rp.sklearn.KMeans(5, init=centers).fit, X),
            partial(Kmeans(5, n_init=1).fit, X),
            rounds=3,
        )
    yield [*row, f"{np.mean(ours.labels_ == theirs.labels_):.1%} equal labels"]


if __name__ == "__main__":
    warnings.filterwarnings("ignore")
    describe_run()
    table(["work", "rprox", "peer", "times faster", "agreement"], rows())
    memory = extra_memory(
        "data = np.random.default_rng(0).standard_normal((570, 22, 1000)); rp.sklearn",
        "rp.sklearn.TangentSpace().fit_transform(rp.covariances(data, shrinkage='oas'))",
    )
    print(f"Extra memory of the first row with its output, over the input: {memory:.2f}")
