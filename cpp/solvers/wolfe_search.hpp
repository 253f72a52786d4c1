#pragma once

// Line searches for a step that meets Wolfe's conditions.

#include "solvers/judges/recent_subgradients.hpp"
#include "solvers/objective.hpp"

namespace rprox {

class WolfeSearch {
 public:
  // A step that is found leaves its point in `next`, and the way there in `move`.
  WolfeSearch(Objective& objective, const Iterate& from, const double* direction, double noise,
              Iterate& next, double* move);

  // Both return the step, or 0. The first interpolates. The second bisects, since an interpolant
  // is of no use at a kink, and notes each subgradient that it sees.
  // In `ambient` space it retracts, and does not transport the direction.
  double for_smooth_cost(bool ambient);
  double across_kinks(RecentSubgradients& seen);

  bool was_blocked = false;  // it met a point that is not finite

 private:
  struct Trial {
    double t, rise, slope = kNaN;
    bool decreases = false, level = false;  // the costs may differ only by rounding
  };

  Trial try_step(double t, double margin_share);
  bool evaluate(double t);
  double slope_at_next();
  bool is_exhausted(double low, double high);
  double settle_for(double t);

  Objective& objective_;
  const Manifold& manifold_;
  const Iterate& from_;
  const double* direction_;
  const double noise_;  // of the costs, beyond what the objective knows
  Iterate& next_;
  double* move_;
  const double first_slope_, longest_;
  bool is_ambient_ = false;
};

}  // namespace rprox
