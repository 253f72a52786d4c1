#pragma once

// The judge of f(x) + sum h(F(x)). A point is stationary if there are multipliers that make the
// gradient of f + sum <y, F> vanish, and each is a subgradient of its h at F(x).
//
// A solver supplies the errors of both conditions, with the sizes that they have at this point.
// Each row and each coordinate is measured on its own scale. Sizes from elsewhere can only tighten
// a tolerance that is otherwise absolute. T is one number, or one for each of several problems.

#include "solvers/judges/rounding.hpp"

namespace rprox {

inline constexpr struct {
  double large_share = 1e-3;  // above 1,000, a tolerance grows in proportion to the size
  // A row whose terms all vanish has no size. It gets this share of its change over the extent of
  // the point, and a point at the origin gets a share of the largest extent so far, or of 1 if that
  // is less.
  double row_floor = 1e-3, extent_floor = 1e-4;
  double force_floor = 1e-8;  // likewise of the largest force so far, where all forces vanish
  double cancelling_share = 0.01;
  double roundings = 16;   // of a sum of several terms
  double feasible = 1e-7;  // of its unit; so far may a row be violated under any stopping rule
} kComposite;

// By how much the tolerance is multiplied for a quantity of this size.
template <class T>
[[gnu::always_inline]] inline T tolerance_unit(T size, T floor) {
  const T own = size > floor ? size : floor, one = T{} + 1.0, large = kComposite.large_share * size;
  return large > one ? large : own > one ? one : own;
}

// The size of a quantity within which larger terms cancel. They may hide the slope of a soft
// direction, so above 1 they count for little more than their rounding.
template <class T>
[[gnu::always_inline]] inline T with_cancelling(T size, T terms) {
  const T one = T{} + 1.0, share = kComposite.cancelling_share * terms;
  return size + (share > one ? share : terms > one ? one : terms);
}

// The size of a row is the sum of |dF/dx_j| |x_j|, and its change that with the extent for each
// x_j.
template <class T>
[[gnu::always_inline]] inline T row_unit(T size, T change) {
  return tolerance_unit(size, kComposite.row_floor * change);
}

// The error in units of its tolerance, unless it is the rounding of numbers of that size.
template <class T>
[[gnu::always_inline]] inline T scaled_error(T error, T rounded, T unit) {
  return error <= kComposite.roundings * kEpsilon * rounded ? T{} : error / unit;
}

struct CompositeErrors {
  double stationarity = 0, complementarity = 0;  // norms of the scaled errors
  double violation = 0, scaled_violation = 0;    // of the constraints, at worst
  bool is_only_rounding = false;                 // said of the stationarity
};

class CompositeJudge : public Judge {
 public:
  explicit CompositeJudge(Monitor& monitor) : monitor_(monitor) {}
  virtual ~CompositeJudge() = default;

  Report examine(const double* x, double cost, const CompositeErrors& found) {
    errors = found;
    const bool is_known = !std::isnan(errors.stationarity + errors.complementarity);
    Report result = report(
        x, cost, is_known ? std::max(errors.stationarity, errors.complementarity) : kInfinity,
        64 * kEpsilon * std::abs(cost));
    result.violation = errors.violation;
    result.is_acceptable =
        errors.scaled_violation <= std::max(monitor_.given_tolerance(), kComposite.feasible);
    return result;
  }

  bool forgives(const Report&, Appeal) override {
    return errors.is_only_rounding && errors.complementarity <= monitor_.tolerance() &&
           may_forgive_rounding(monitor_);
  }

  CompositeErrors errors;  // of the latest report

 protected:
  Monitor& monitor_;
};

}  // namespace rprox
