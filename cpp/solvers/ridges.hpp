#pragma once

// The distance to a point has a ridge where two shortest geodesics reach that point. It falls on
// every side of the ridge, although the gradient that one geodesic gives may cancel against other
// terms. A run must not come to rest there.

#include "manifolds/manifold.hpp"

namespace rprox {

// Writes the gradient at the end of a short move, transported back. False if it is not finite.
using NearbyGradient = std::function<bool(const double* move, double* out)>;

struct RidgeProbe {
  double width;            // of the moves
  double least_jump;       // a smaller change of the gradient is only curvature
  double kink_weight = 0;  // of a kink at the point itself
};

// Looks to both sides of x. If the gradient jumps there, replaces `gradient` by that of the side.
bool find_side_of_ridge(const Manifold& manifold, const double* x, const NearbyGradient& nearby,
                        RidgeProbe probe, double* gradient);

// Whether a point at this distance is worth a call of `step_over_ridge`.
bool may_be_ridge(const Manifold& manifold, double distance);
// If x lies on a ridge of the distance to `point`, moves x a little to the side that its log does
// not point to.
bool step_over_ridge(const Manifold& manifold, double* x, const double* point);

}  // namespace rprox
