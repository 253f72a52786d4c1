#pragma once

// Minimisation near the isolated kinks that an Evaluation reports.

#include "solvers/objective.hpp"

namespace rprox {

// Whether the nearest kink gives a large part of the Hessian.
bool nearest_kink_dominates(const Evaluation& g);

// At a kink the subgradients fill a ball around the gradient of the other terms. This replaces
// that gradient by the subgradient with the least residual, to the given accuracy.
void choose_subgradient(Objective& objective, Iterate& at, double accuracy);

// Iterations reach a minimum at a kink only in the limit, so the nearest kink is tried directly
// once it dominates or progress is slow.
class KinkTrials {
 public:
  // True if `next` is that kink, and costs no more than `current`.
  bool try_nearest(Objective& objective, const Iterate& current, Index iteration, bool struggling,
                   Iterate& next);

 private:
  std::vector<Vector> tried_;
};

}  // namespace rprox
