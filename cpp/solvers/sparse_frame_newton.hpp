#pragma once

// Minimises <X, H X> / 2 + weight |X|_1 over orthonormal frames, by the augmented Lagrangian
// method with semismooth Newton steps.
//
// The quadratic part does not change when the columns turn within their span. If it dwarfs the
// penalty, the step that it allows a first-order method is far too short for that turn.
//
// In units of the weight, the multiplier Z is a subgradient of the norm. Each round minimises the
// smooth function whose gradient is H X + clip(Z + sigma X, -1, 1), and takes that clip as Z.

#include "runtime/buffer.hpp"
#include "terms/term.hpp"

namespace rprox {

class SparseFrameNewton {
 public:
  // `form` is the quadratic part, and `tolerance` the residual to aim for.
  SparseFrameNewton(const Manifold& manifold, Term& form, double weight, const double* start,
                    double tolerance, Index& evaluations);

  // Writes the point after one more Newton step. True if it has exact zeros.
  bool advance(double* out);
  bool is_exhausted() const { return rounds_ >= 60; }

 private:
  void apply_form(const double* v, double* out);
  double augmented_cost(const double* x, const double* product) const;
  double find_gradient();
  bool update_multiplier();
  void apply_smooth_hessian(const double* v, double* out);
  void find_direction(double residual);
  void search();

  const Manifold& manifold_;
  Term& form_;
  const Index size, p, n;
  const double weight_, tolerance_;
  Index& evaluations_;
  const Vector x_, product_;  // X and H X
  const Vector multiplier_, clipped_, gradient_, direction_;
  const Vector pull_;  // X^T times the Euclidean gradient, which bends the Hessian
  double noise_ = 0;   // what the rounding of X leaves of the gradient
  double sigma_ = 100, goal_ = 0.1, last_violation_ = kInfinity;
  int rounds_ = 0, steps_in_round_ = 0;
};

}  // namespace rprox
