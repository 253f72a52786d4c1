#pragma once

#include "solvers/solver.hpp"
#include "terms/point_sum.hpp"

namespace rprox {

// Minimises a sum over points, by Newton's method where the sum keeps a Hessian, and otherwise by
// L-BFGS.
void find_mean_or_median(const Manifold& manifold, Term& f, Monitor& monitor);

// The same, but a mean on a product is found factor by factor where nobody watches the iterations.
void find_mean_by_factors(const Manifold& manifold, Term& f, Monitor& monitor);

}  // namespace rprox
