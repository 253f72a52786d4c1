#pragma once

// A Hessian from its products with a few vectors. Columns that share no row are found by the same
// product (Curtis, Powell and Reid).

#include "solvers/newton/system.hpp"

namespace rprox {

class Probes {
 public:
  // Only unknowns of one clique meet in the Hessian. Throws TooLarge beyond `most` products.
  Probes(Index dimension, const std::vector<Unknowns>& cliques, Index most);

  Index count() const { return colours_.rows(); }
  // `product` gets vectors made of the `steps`, so it may take the difference over the whole
  // vector.
  void add(const Operator& product, const double* steps, const System& system, Index lane) const;

 private:
  Pattern neighbours_, colours_;
};

}  // namespace rprox
