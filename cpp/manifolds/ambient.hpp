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
  euclidean_gradient,
  // From the Euclidean gradient c in log_a(b) or exp_a(b) to those in a and in b. A vector counts
  // as parallel while a moves.
  pull_log_to_base,
  pull_log_to_end,
  pull_exp_to_base,
  pull_exp_to_vector,
  // The derivatives along b, applied to c, in the order of Derivative.
  log_in_end,
  log_in_base,
  exp_in_vector,
  exp_in_base,
};

// Arguments that the operation does not take are ignored.
void apply(const Manifold& manifold, Operation operation, Index count, Items a, Items b, Items c,
           double* out);

// Whether v is tangent at p, up to what sums of tangent vectors leave behind.
bool is_tangent(const Manifold& manifold, const double* p, const double* v);

}  // namespace rprox
