#pragma once

namespace rprox {

// The Riemannian Hessian of a function at one point, for tangent vectors in frame coordinates.
class HessianProduct {
 public:
  // out = the Hessian times v
  virtual void apply(const double* v, double* out) = 0;
  // v <- a cheap estimate of the inverse times v, up to a factor.
  virtual void precondition(double*) {}

 protected:
  ~HessianProduct() = default;
};

}  // namespace rprox
