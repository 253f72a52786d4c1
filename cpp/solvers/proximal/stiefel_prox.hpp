#pragma once

// The proximal step of a sparsity penalty on the Stiefel manifold (Chen et al. 2020).
//
// Y = shrink(X + V + X S, tau), where the symmetric multiplier S makes Y - X tangent at X. S
// minimises the convex |Y|^2 / 2 - trace(S), by a semismooth Newton method. The result is
// the polar factor of Y, or Y itself once that is orthonormal to rounding.

#include "runtime/buffer.hpp"

namespace rprox {

class StiefelProx {
 public:
  // The penalty adds the norms of the rows, or else the absolute entries.
  StiefelProx(Index rows, Index columns, bool by_rows);

  // False if the step is too long for the Newton method.
  bool step(const double* x, const double* v, double tau, double* out);

  // Adds to y the Hessian of `weight` times the penalty, applied to s, and sets y to zero outside
  // the support of the last step. On that support the Hessian is s -> -s S / tau.
  void add_curvature(double weight, const double* s, double* y) const;

  bool kept_zeros = false;  // in the last step

 private:
  double shrink(const double* multiplier, double tau);
  double find_defect();
  void prepare_jacobian();
  void apply_jacobian(const double* s, double* out) const;
  void solve_jacobian(double damping, double tolerance, double* out) const;
  bool find_multiplier(double tau);

  const Index n, p;
  const bool by_rows_;
  // The n x p matrices are held transposed.
  const Vector x_, z_, y_, work_;
  const Vector kept_;  // if rows are penalised: the share of each that shrinking leaves
  const Vector blocks_, defect_, multiplier_;
  double last_tau_ = 0;
  bool jacobian_is_stale_ = true;
};

}  // namespace rprox
