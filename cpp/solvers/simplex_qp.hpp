#pragma once

// The weights on the simplex that minimise |sum w_i a_i|^2 / 2 - sum w_i b_i, for tangent vectors
// a_i, by Wolfe's active-set method. It orthogonalises the vectors themselves, since their Gram
// matrix would lose half the digits of a short sum.

#include <vector>

#include "manifolds/manifold.hpp"

namespace rprox {

struct ConvexCombination {
  std::vector<Index> support;
  std::vector<double> weights;
};

// `offsets` are the b_i, or null for zeros. `sum` gets the combination.
ConvexCombination solve_simplex_qp(const Manifold& manifold, const double* x, Index count,
                                   const double* vectors, const double* offsets, double* sum);

}  // namespace rprox
