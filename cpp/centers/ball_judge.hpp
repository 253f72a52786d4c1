#pragma once

// The judge of a smallest ball. With L_i = log_x(q_i), x is stationary if weights on the simplex
// make sum w_i L_i vanish, and are zero unless q_i is farthest.

#include "solvers/judges/rounding.hpp"
#include "solvers/simplex_qp.hpp"

namespace rprox {

class BallJudge final : public Judge {
 public:
  BallJudge(const Manifold& manifold, const Term& points, Monitor& monitor)
      : manifold_(manifold), monitor_(monitor), pull_(manifold.size) {
    const double length = points.scales().length;
    if (length > 0 && length < 1) monitor.units = {length, length};
  }

  // The support of `combination` counts in `logs`.
  Report examine(const double* x, double radius, const double* logs,
                 const ConvexCombination& combination) {
    const Index size = manifold_.size;
    zero<double>(size, pull_);
    double gap = 0;  // of sum w_i |L_i|^2 / 2 below the largest, over the radius
    for (std::size_t k = 0; k < combination.weights.size() && radius > 0; ++k) {
      const double* log = logs + combination.support[k] * size;
      const double weight = combination.weights[k], distance = manifold_.norm_at(x, log);
      add_scaled<double>(size, weight, log, pull_);
      gap += 0.5 * weight * (radius - distance) * (1 + distance / radius);
    }
    Report found =
        report(x, radius, std::max(manifold_.norm_at(x, pull_), gap), 64 * kEpsilon * radius);
    found.farthest = radius;
    return found;
  }

  bool forgives(const Report& report, Appeal) override {
    if (!manifold_.offers.has_units || !may_forgive_rounding(monitor_)) return false;
    Rounding rounding(manifold_, report.x);
    rounding.add_stiffness(1);
    rounding.add_noise(kRoundings * kEpsilon * report.fun);
    // The gap is a difference of two distances, so it has twice the error.
    return rounding.unexplained(pull_) == 0 && report.residual <= 2 * rounding.bound();
  }

 private:
  const Manifold& manifold_;
  const Monitor& monitor_;
  const Vector pull_;
};

}  // namespace rprox
