#pragma once

// The bounds on the point's own coordinates, outside which nothing is evaluated.

#include "solvers/newton/sites.hpp"
#include "terms/row_form.hpp"

namespace rprox {

class Box {
 public:
  explicit Box(const Sites& sites) : sites_(sites) {}

  void clear(Index lane);
  void add(Index lane, Index offset, Index count, const RowForm& form);
  // Moves x strictly inside. False if no such point was found; the bounds are then forgotten.
  bool enter(Index lane, double* x);
  // Puts the flat coordinates that have equal bounds exactly there.
  void hold(const Field& x) const;
  LaneMask contains(const Field& x) const;
  // For each unknown, a step for differences: a small share of its span, and of its room.
  void probe_steps(const Field& x, const Field& spans, Index lane, double* out) const;

 private:
  const Sites& sites_;
  Field lower_, upper_;  // empty until there are bounds
};

}  // namespace rprox
