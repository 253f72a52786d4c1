#pragma once

// The sizes and the errors that the judge of composite problems asks of the augmented Lagrangian
// method. It has no matrices, so the sizes come from products with a few generic vectors.

#include "solvers/composite/lagrangian.hpp"
#include "solvers/judges/composite_judge.hpp"

namespace rprox {

struct CompositeReport : Report {
  double stationarity, complementarity;  // the two parts of the residual
};

class LagrangianJudge final : public CompositeJudge {
 public:
  // The problem is calibrated. With `in_forces`, both parts of the residual are measured in the
  // units of the gradient, as the residual of a proximal method is.
  LagrangianJudge(Lagrangian& problem, Monitor& monitor, bool in_forces);

  // For the problem's last point and its lambdas, which give that gradient.
  CompositeReport examine(const Iterate& at, bool is_last_chance = false);

  // The norm of that gradient that the tolerance allows.
  double allowed_gradient() const { return monitor_.tolerance() * gradient_unit_; }

 private:
  struct RowSizes {
    Vector norms, sizes;
  };

  void measure(const Iterate& at);
  bool is_measured_near(const double* x) const;
  double row_errors(CompositeErrors& found);
  void gradient_errors(const Iterate& at, CompositeErrors& found);

  Lagrangian& problem_;
  const Manifold& manifold_;
  const Index size;
  const bool is_flat_, is_relative_, in_forces_;
  bool is_lenient_ = false, has_measured_at_end_ = false;
  // Where the sizes were measured, and what they are there. In flat space each coordinate has its
  // own force and stiffness times length; elsewhere the first entry holds their norm.
  const Vector place_, forces_, cancelling_;
  std::vector<RowSizes> rows_;
  double extent_ = 0, least_extent_ = 0, first_force_ = 0, force_ = 1;
  double gradient_unit_ = 1;
  std::vector<double> multipliers_;
};

}  // namespace rprox
