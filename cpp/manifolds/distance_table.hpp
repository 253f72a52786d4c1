#pragma once

// The distances between all of one set of points and all of another. Each is as accurate as the
// manual promises for `dist`. Both functions return false if one is not finite.

#include "manifolds/manifold.hpp"

namespace rprox {

// out[i][j] = dist(p[i], q[j]). If `symmetric`, q is p and half the work is done.
bool pairwise_distances(const Manifold& manifold, Index rows, Items p, Index columns, Items q,
                        bool symmetric, double* out);

// The k nearest of q for each of p, nearest first. Of copies, the first in q wins.
bool nearest_points(const Manifold& manifold, Index rows, Items p, Index columns, Items q, Index k,
                    double* distances, Index* indices);

}  // namespace rprox
