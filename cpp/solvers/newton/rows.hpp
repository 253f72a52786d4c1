#pragma once

// One h of the objective, as a smooth function of the rows r = F(x). A kink or a constraint is
// smoothed by a barrier of weight mu, and has multipliers that take Newton steps of their own.

#include <memory>

#include "solvers/newton/tangent_matrix.hpp"
#include "terms/row_form.hpp"

namespace rprox {

// A sum, and the sum of the magnitudes of its terms.
struct Merit {
  Merit& operator+=(const Merit& other) {
    return value += other.value, size += other.size, penalty += other.penalty, *this;
  }
  Lane value{}, size{};
  Lane penalty{};  // the part of the value that pays for violated constraints
};

// What the judge has measured of each row at the current point.
struct RowScales {
  Field norms, sizes, units;  // see composite_judge.hpp
  Field reach;                // the error in the gradient for a unit error in the multiplier
  Field holds;                // the multiplier that would balance the forces on the row
};

class Rows {
 public:
  Rows(Group problems, Index entries, Index width);
  virtual ~Rows() = default;

  // `is_hard` asks for bounds that are never violated.
  virtual void load(Index lane, const RowForm& form, bool is_hard) = 0;
  // The true value, with constraints as 0, and the smoothed one.
  virtual Lane cost(const Field& r) const = 0;
  virtual Merit merit(const Field& r) const = 0;
  // Sets `slope`, `multipliers` and `weights`, and returns the merit. A loss gets weights that lie
  // this share of the way from rho' / r, which is never negative, to rho''.
  virtual Merit linearise(const Field& r, Lane exactness) = 0;

  // The rest is for kinks and constraints.

  // Chooses the first penalties, and returns the sum over the barriers of a mu that suits each.
  virtual Lane begin(const Field& /*r*/, const RowScales&, Lane /*force*/, Lane /*length*/) {
    return Lane{};
  }
  // Gives every barrier this weight, and multipliers to match.
  virtual void restart(const Field& /*r*/, Lane /*mu*/, LaneMask) {}
  // The slope of the merit at r + t change along the change, less that at r.
  virtual Lane slope_gain(const Field& /*r*/, const Field& /*change*/, Lane /*t*/) const {
    return Lane{};
  }
  // The longest multiple of the change that keeps within hard bounds, and whether r does.
  virtual Lane longest_multiple(const Field& /*r*/, const Field& /*change*/) const {
    return lane_of(kInfinity);
  }
  virtual LaneMask is_inside(const Field& /*r*/) const { return kAll; }
  // After `linearise`: changes the slope to that of a step to where the barriers vanish.
  virtual void aim_at_kinks(const Field& /*r*/) {}
  // Steps the multipliers, for a Newton step that changes r so. Each keeps that share of its
  // distance to the end of its interval.
  virtual void advance(const Field& /*change*/, Lane /*kept*/, LaneMask) {}
  // Decides for each row whether it is at its kink. Writes exact `subgradients` that are near the
  // stepped multipliers, the `gaps` by which r would have to move for them, and where to, or NaN.
  virtual void settle(const Field& /*r*/, const Field& /*change*/, const RowScales&,
                      const Field& subgradients, const Field& gaps, const Field& /*kinks*/) const {
    subgradients.take(slope);
    gaps.clear();
  }
  // Lowers the barriers to mu, but none further than puts its row within `goal` units of its kink.
  // Returns the sum of their weights.
  virtual Lane tighten(Lane /*mu*/, const RowScales&, Lane /*goal*/, LaneMask) { return Lane{}; }
  // By how much each row violates its constraint.
  virtual void violations(const Field& /*r*/, const Field& out) const { out.clear(); }
  // Whether a multiplier presses against the penalty of its constraint, or that is too small to be
  // felt. Then they are raised.
  virtual LaneMask needs_more(const Field& /*r*/, const RowScales&) const { return kNone; }
  virtual void raise(const Field& /*r*/, const RowScales&, LaneMask) {}

  const Group group;
  const Index count;
  Field slope, multipliers;
  RowWeights weights;
  Lane barriers{};  // their number
};

// With `may_hold`, hard bounds that are equal keep their row where it is.
std::unique_ptr<Rows> make_kinks(Group group, Index count, bool may_hold);
std::unique_ptr<Rows> make_smooth_rows(Group group, Index count, RowKind kind, Index width);
std::unique_ptr<Rows> make_norm_rows(Group group, Index count, Index width);
std::unique_ptr<Rows> make_maximum_rows(Group group, Index count, Index width);

// out = weights change
void apply_weights(const Rows& rows, const Field& change, const Field& out);

}  // namespace rprox
