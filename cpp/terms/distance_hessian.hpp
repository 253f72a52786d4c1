#pragma once

// The exact Hessian of a weighted sum of distances, or of half their squares, and the gradients of
// its minimiser. With f = w for squares and w / d otherwise, it is the sum of f s coth(s), for
// plain distances less their radial parts.

#include "manifolds/hessian_product.hpp"
#include "manifolds/jacobi_fields.hpp"
#include "manifolds/weighted_points.hpp"
#include "runtime/parallel.hpp"

namespace rprox {

class DistanceHessian final : public HessianProduct {
 public:
  // The points must outlive it.
  DistanceHessian(const Manifold& manifold, const WeightedPoints& points, const double* x,
                  bool squared);

  void apply(const double* v, double* out) override;
  // For a minimiser x, and the Euclidean gradient of a loss there: those in the points, and in the
  // weights that add up to 1. Relative errors are about `accuracy`.
  void pull_back(const double* gradient, double accuracy, double* of_points, double* of_weights);

 private:
  const double* log(Index i) const { return logs_ + i * size; }
  // What to take off v, in multiples of log i.
  double radial_part(Index i, const double* v) const;
  void solve(double accuracy, double* rest, double* out);

  const Manifold& manifold_;
  const Index size;
  const WeightedPoints data_;
  const double* const x_;
  const bool squared_;
  const Chunks chunks_;
  const Vector logs_, distances_, factors_;  // a distance of 0 is that of a kink
  std::vector<std::unique_ptr<JacobiFields>> fields_;
  double kink_weight_ = 0, factor_sum_ = 0;
};

}  // namespace rprox
