#pragma once

// Steps of the trust-region method, by truncated conjugate gradients (Steihaug, Toint). A step that
// fails is shortened and not solved for again, and its length becomes the radius.

#include "solvers/objective.hpp"
#include "terms/hessian.hpp"

namespace rprox {

class TrustRegion {
 public:
  // For a cost whose curvature jumps: the multiple of a step that is best, at most `most`.
  using BestMultiple = std::function<double(const double* step, double slope, double most)>;

  // The radius starts at `length`, or if that is 0 from the first model.
  TrustRegion(Objective& objective, Monitor& monitor, double length = 0);

  // Aims at a gradient of norm `goal`. False, and `at` stays, if no step improves on it.
  bool step(Iterate& at, HessianProduct& model, double goal,
            const BestMultiple& best_multiple = {});
  // The length over which to take differences of gradients at x.
  double probe(const double* x) const;

  double radius, moved = kNaN;
  bool was_blocked = false;  // the last step met a point that is not finite

 private:
  struct Proposal {
    double slope = 0, curvature = 0;  // of the model along the step
    bool is_cut_short = false;
  };

  Proposal solve_model(const Iterate& at, HessianProduct& model, double goal);

  Objective& objective_;
  Monitor& monitor_;
  const Manifold& manifold_;
  const Index size;
  Iterate next_;
  const Vector step_;
  double extent_;  // the longest length so far, where lengths have units
};

}  // namespace rprox
