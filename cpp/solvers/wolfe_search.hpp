#pragma once

// The line search for a step that meets Wolfe's conditions: the cost falls enough, and the slope
// flattens enough.

#include "solvers/judges/recent_subgradients.hpp"
#include "solvers/objective.hpp"

namespace rprox {

class WolfeSearch {
 public:
  // A step that is found leaves its point in `next`, and the way there in `move`. With
  // `is_ambient`, the search retracts and does not transport the direction.
  WolfeSearch(Objective& objective, const Iterate& from, const double* direction, bool is_ambient,
              bool keeps_frames, Iterate& next, double* move);

  // Returns the step, or 0. For a smooth cost `seen` is null, and the search interpolates. For one
  // with kinks it bisects, and adds each subgradient that it meets to `seen`.
  double search(RecentSubgradients* seen);

  bool was_blocked = false;  // it met a point that is not finite

 private:
  bool evaluate(double t);
  double slope_at_next();
  bool is_exhausted(double low, double high);

  Objective& objective_;
  const Manifold& manifold_;
  const Iterate& from_;
  const double* direction_;
  const bool is_ambient_, keeps_frames_;
  Iterate& next_;
  double* move_;
};

}  // namespace rprox
