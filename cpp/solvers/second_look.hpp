#pragma once

// A small gradient proves little without convexity. These look around a point at which a solver has
// converged.

#include "solvers/solver.hpp"

namespace rprox {

// Follows negative curvature, or a long and gentle slope, and lets `run` go on from there. If the
// slope has no end, the problem is unbounded. `h` may be null.
void follow_hidden_descent(const Manifold& manifold, Term& g, Term* h, Monitor& monitor,
                           const std::function<void()>& run);

// Near the edge of a cone every Riemannian gradient is small. The run has stalled if a straight
// step inward still gains, and otherwise its fault tells whether the point lies on the edge.
void check_edge(const Manifold& manifold, Term& g, Term* h, Monitor& monitor);

}  // namespace rprox
