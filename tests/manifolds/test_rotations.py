import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import rprox as rp

pytestmark = pytest.mark.core
M = rp.Rotations()


def turned(center, vectors):
    return center @ Rotation.from_rotvec(np.reshape(vectors, (-1, 3))).as_matrix()


def relative_vectors(center, points):
    return Rotation.from_matrix(center.T @ points).as_rotvec()


@pytest.mark.parametrize("angle", [1e-14, 1e-8, 1e-3, 1, 2.5, np.pi - 1e-4, np.pi - 1e-10])
def test_against_scipy_at_every_angle(angle, rng):
    center, vectors = M.random_point(rng=rng), angle * rp.Sphere(3).random_point(50, rng=rng)
    points = turned(center, vectors)
    assert_allclose(M.dist(center, points), angle, rtol=0, atol=3e-15)
    assert_allclose(rp.tangent_features(M, points, center), vectors, rtol=0, atol=5e-15)
    assert_allclose(rp.from_tangent_features(M, vectors, center), points, rtol=0, atol=5e-15)


def test_tiny_angles_and_half_turns():
    assert M.dist(np.eye(3), turned(np.eye(3), [0, 1e-100, 0])[0]) == pytest.approx(
        1e-100, rel=1e-14
    )
    for half_turn in (np.diag([1.0, -1, -1]), np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]])):
        assert M.dist(np.eye(3), half_turn) == pytest.approx(np.pi, abs=1e-15)
        assert_allclose(M.exp(np.eye(3), M.log(np.eye(3), half_turn)), half_turn, atol=1e-15)


def test_project_is_the_nearest_rotation(rng):
    X = rng.standard_normal((100, 3, 3))
    U, _, V = np.linalg.svd(X)
    U[:, :, 2] *= np.linalg.det(U @ V)[:, None]
    assert_allclose(M.project(X), U @ V, atol=1e-11)


def test_a_median_ignores_forty_percent_of_outliers(rng):
    truth = M.random_point(rng=rng)
    inliers = turned(truth, 0.01 * rng.standard_normal((60, 3)))
    points = np.concatenate(
        [turned(truth, [2, 0, 0] + 0.3 * rng.standard_normal((40, 3))), inliers]
    )
    mean, median = rp.mean(M, points).x, rp.median(M, points).x
    assert M.dist(median, truth) < 0.03 < 0.5 < M.dist(mean, truth)
    assert np.linalg.norm(relative_vectors(mean, points).mean(axis=0)) <= 1e-8
    pulls = relative_vectors(median, points)
    assert np.linalg.norm(np.mean(pulls / np.linalg.norm(pulls, axis=1)[:, None], axis=0)) <= 1e-8


def test_denoising_about_one_axis_is_that_of_the_angles(rng):
    angles = 0.4 * rng.standard_normal((6, 7))
    images = [
        turned(np.eye(3), each[..., None] * [0.6, 0, 0.8]).reshape(6, 7, 3, 3)
        for each in (angles, rp.denoise_tv(rp.Euclidean(), angles, 0.2, tol=1e-9).x)
    ]
    assert M.dist(rp.denoise_tv(M, images[0], 0.2).x, images[1]).max() < 1e-5
    noisy = turned(np.eye(3), 0.5 * rng.standard_normal((42, 3))).reshape(6, 7, 3, 3)
    assert rp.denoise_tv(M, noisy, 0.3).fun == pytest.approx(
        rp.denoise_tv(M, noisy, 0.3, method="primal_dual").fun, rel=1e-8
    )


def test_other_matrices_are_refused_by_name():
    with pytest.raises(ValueError, match=r"points\[1\].*reflection.*negate one axis"):
        rp.mean(M, [np.eye(3), np.diag([1, 1, -1])])
    with pytest.raises(ValueError, match="project"):
        rp.mean(M, [2 * np.eye(3)])
    with pytest.raises(ValueError, match="from_quat"):
        rp.mean(M, np.eye(4))
    for mended in (
        np.diag([-1, 1, -1]),
        M.project(2 * np.eye(3)),
        *Rotation.from_quat(np.eye(4)).as_matrix(),
    ):
        assert M.contains(mended)
    assert M.contains(M.random_point(500, rng=0).astype(np.float32)).all()
