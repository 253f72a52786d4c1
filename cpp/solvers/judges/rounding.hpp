#pragma once

// The one way in which judges forgive rounding.
//
// Even the representable point nearest to a minimum has a gradient: the Hessian times the rounding
// of the point, plus the error of computing the gradient. In large units that exceeds any absolute
// tolerance. A judge adds up what it knows of both, and asks how much of a residual is left.

#include "linalg/level1.hpp"
#include "solvers/monitor.hpp"

namespace rprox {

// How many roundings a point or a sum may be off by.
inline constexpr double kRoundings = 8;

// False if the tolerance asks for more digits than there are. Such a run must end unconverged.
inline bool may_forgive_rounding(const Monitor& monitor) {
  return monitor.given_tolerance() >= kRoundings * kEpsilon;
}

class Rounding {
 public:
  Rounding(const Manifold& manifold, const double* x) : manifold_(manifold), x_(x) {}

  // For a Hessian of this size, and a point that is off by so many roundings.
  void add_stiffness(double stiffness, double roundings = kRoundings) {
    stiffness_ += roundings * stiffness;
  }
  // An error of the gradient of this norm, in any direction.
  void add_noise(double norm) { noise_ += norm; }
  // An error of `share` times each of these sizes. In flat space a coordinate is forgiven only its
  // own error, so that a stiff one hides no other.
  void add_errors(double share, const double* sizes) {
    if (!manifold_.offers.linear) return add_noise(share * manifold_.norm_at(x_, sizes));
    if (!errors_) errors_ = Vector(manifold_.size, 0.0);
    for (Index i = 0; i < manifold_.size; ++i) errors_[i] += share * std::abs(sizes[i]);
  }

  // The largest norm of a residual that rounding explains.
  double bound() const {
    return noise_ + (errors_ ? length(manifold_.size, errors_) : 0) +
           (stiffness_ > 0 ? stiffness_ * manifold_.resolution(x_) : 0);
  }
  // The norm of the part of a residual vector that rounding does not explain.
  double unexplained(const double* residual) const {
    const Vector rest(errors_ ? manifold_.size : 0);
    for (Index i = 0; rest && i < manifold_.size; ++i)
      rest[i] = std::max(std::abs(residual[i]) - errors_[i], 0.0);
    return std::max(manifold_.beyond_rounding(x_, rest ? rest : residual, stiffness_) - noise_,
                    0.0);
  }

 private:
  const Manifold& manifold_;
  const double* x_;
  double stiffness_ = 0, noise_ = 0;
  Vector errors_;
};

}  // namespace rprox
