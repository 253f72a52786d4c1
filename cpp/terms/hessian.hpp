#pragma once

// The Riemannian Hessian of a sum at one point, as the products that its terms contribute.

#include <vector>

#include "linalg/level1.hpp"
#include "manifolds/hessian_product.hpp"
#include "manifolds/manifold.hpp"

namespace rprox {

class Hessian final : public HessianProduct {
 public:
  // Differences move by `probe_length`, or if that is 0 by the vector that is multiplied.
  Hessian(const Manifold& space, const double* point, double probe_length);
  Hessian(const Hessian&) = delete;

  // A term with this Euclidean gradient. `product` takes and gives ambient vectors; it is empty
  // for a linear term.
  void add_euclidean(double factor, const double* gradient, Operator product);
  // A term whose product is in frame coordinates.
  void add_riemannian(double factor, Operator product);
  // The derivative of a function of the ambient coordinates, by differences. Valid within `apply`.
  Operator derivative_of(Operator function, Index width, const double* value_at_x) const;

  // For a caller that adds what the manifold makes of `euclidean_gradient` itself.
  void leave_out_bending() { is_prepared_ = true; }

  void apply(const double* v, double* out) override { apply(v, out, {}); }
  // `extra` adds to the Euclidean product before it is made Riemannian.
  void apply(const double* v, double* out, const Operator& extra);
  // Prepares the derivatives for a direction, and returns it in ambient coordinates.
  const double* aim(const double* v);

  const Manifold& manifold;
  const double* const x;
  const double probe;
  const Vector euclidean_gradient;  // of the terms that have one

 private:
  void prepare();

  const Vector direction_, product_, part_;
  std::vector<std::pair<double, Operator>> euclidean_, riemannian_;
  Operator weingarten_;
  double step_ = 0;
  bool has_euclidean_gradient_ = false, is_prepared_ = false;
};

// The covariant derivative of a vector field in frame coordinates, by differences. They are central
// unless the field at x is given.
Operator covariant_derivative(const Manifold& manifold, const double* x, double probe,
                              Operator field, const double* at_x = nullptr);

}  // namespace rprox
