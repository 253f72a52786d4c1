#pragma once

// The judge of f(x) + sum h(F(x)). A point is stationary if there are multipliers that make the
// gradient of f + sum <lambda, F> vanish, and each is a subgradient of its h at F(x).

#include "solvers/composite/lagrangian.hpp"
#include "solvers/judges/rounding.hpp"

namespace rprox {

struct CompositeReport : Report {
  double stationarity, complementarity;  // the two parts of the residual
};

class CompositeJudge final : public Judge {
 public:
  // The problem is calibrated. With `in_forces`, both parts of the residual are measured in the
  // units of the gradient, as the residual of a proximal method is.
  CompositeJudge(Lagrangian& problem, Monitor& monitor, bool in_forces);

  // For the problem's last point and its lambdas, which give that gradient.
  CompositeReport examine(const Iterate& at);
  bool forgives(const Report& report, Appeal appeal) override;

  // The norm of that gradient that the tolerance allows.
  double allowed_gradient() const { return monitor_.tolerance() * large_unit(); }

 private:
  double large_unit() const;

  Lagrangian& problem_;
  Monitor& monitor_;
  const bool is_relative_, in_forces_;
  std::vector<double> multipliers_;
  double complementarity_ = 0, gradient_ = 0, stiffness_;
};

}  // namespace rprox
