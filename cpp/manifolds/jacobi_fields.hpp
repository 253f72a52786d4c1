#pragma once

// The derivatives of log and exp on a symmetric space. Along a tangent vector l, each multiplies an
// eigenspace of curvature k by a function of s = |l| sqrt(-k). Vectors at the far end count as
// transported back. They are self-adjoint, so they are their own pull-backs.

#include <vector>

#include "manifolds/factors.hpp"

namespace rprox {

enum class Derivative {
  log_in_end,     // s / sinh(s)
  log_in_base,    // s coth(s): minus the derivative, and the Hessian of half the squared distance
  exp_in_vector,  // sinh(s) / s
  exp_in_base,    // cosh(s), for a parallel l
};

// Along each of some tangent vectors, prepared once. All in frame coordinates.
class JacobiFields {
 public:
  JacobiFields(const Manifold& manifold, Index items)
      : manifold_(manifold), size(manifold.size), count(items) {}
  virtual ~JacobiFields() = default;

  virtual void apply(Derivative derivative, Items v, double* out) const = 0;
  // Adds up the results for one v.
  virtual void add_weighted(Derivative derivative, const double* v, const double* weights,
                            double* sum) const;
  // For the logs from p to q: the Euclidean gradients of <v, log_p(q)> in q.
  virtual void pull_back_log(const double* p, Items q, Items v, double* out) const;

 protected:
  const Manifold& manifold_;
  const Index size, count;
};

// From those of the factors.
std::unique_ptr<JacobiFields> make_factor_jacobi_fields(const Manifold& whole,
                                                        const std::vector<Factor>& factors,
                                                        Index count, Items l);

}  // namespace rprox
