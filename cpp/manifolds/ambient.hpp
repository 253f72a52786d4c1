#pragma once

#include "manifolds/manifold.hpp"

namespace rprox {

// The public methods of a manifold, whose tangent vectors are in ambient coordinates.
enum class Operation {
  exp,
  log,
  dist,
  inner,
  norm,
  geodesic,
  transport,
  retract,
  inverse_retract,
  project,
  to_tangent,
  riemannian_gradient,
  from_frame,
};

// Arguments that the operation does not take are ignored.
void apply(const Manifold& manifold, Operation operation, Index count, Items a, Items b, Items c,
           double* out);

// Whether v is tangent at p, up to what sums of tangent vectors leave behind.
bool is_tangent(const Manifold& manifold, const double* p, const double* v);

}  // namespace rprox
