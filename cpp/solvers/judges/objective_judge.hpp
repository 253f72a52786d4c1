#pragma once

// The judge of g + h. Each solver offers its own kind of evidence, from which the judge computes a
// residual that vanishes only at stationary points.

#include "solvers/judges/recent_subgradients.hpp"
#include "solvers/objective.hpp"

namespace rprox {

// The papers' rules have absolute constants, so their tolerance is absolute too.
enum class Steps { as_published, adaptive };

// The point prox(exp(-size gradient)) is `length` away.
struct ProximalStep {
  double size, length;
};

// An affine function below the cost, which is `error` too low at the point.
struct Cut {
  double slope, error;
};

// Proxes of all summands, each with this step, stayed within `spread` and ended `moved` away.
struct Cycle {
  double step, spread, moved;
};

class ObjectiveJudge final : public Judge {
 public:
  // Sets the units, as far as the terms know them.
  ObjectiveJudge(Objective& objective, Monitor& monitor, Steps steps);
  // Sets the rest, by evaluating the objective near the start.
  void calibrate(const Iterate& start);

  Report examine(const Iterate& at);
  Report examine(const Iterate& at, ProximalStep step);
  Report examine(const Iterate& at, const RecentSubgradients& nearby);
  Report examine(const Iterate& at, Cut cut);
  Report examine(const Iterate& at, Cycle cycle);

  bool forgives(const Report& report, Appeal appeal) override;

  // The size of the gradients and of the slopes of h.
  double slope() const { return scales_.slope >= 0 ? slope_unit() : slope_; }
  // The same, or 1 if that is less.
  double slope_unit() const { return std::min(slope_, 1.0); }
  // How far away a subgradient still speaks for a point.
  double radius() const { return monitor_.given_tolerance() * monitor_.units.length; }

 private:
  Report with_residual(const Iterate& at, double residual);
  double gradient_norm(const Iterate& at) const;
  double mapping(const Iterate& at, double step, double resolution);
  double unit_step(const Iterate& at) const;
  double extent(const double* x) const;
  bool gradient_change(const Iterate& at, double share, unsigned seed, double* out);
  bool residual_vector(const Iterate& at, double step, double* out);
  bool known_hessian_explains(const Iterate& at);
  bool probed_hessian_explains(const Iterate& at, double residual, Appeal appeal);

  Objective& objective_;
  Monitor& monitor_;
  const Manifold& manifold_;
  const Index size;
  const Scales scales_;
  const bool is_adaptive_, is_relative_;
  double slope_ = 1;
  double start_extent_ = 0;
  bool is_calibrated_ = false, start_may_be_optimal_ = false;
  double last_allowance_ = kInfinity;  // spares probes that cannot help
  const Iterate* latest_ = nullptr;
  bool cancels_to_rounding_ = false;  // said of the subgradients near `latest_`
};

}  // namespace rprox
