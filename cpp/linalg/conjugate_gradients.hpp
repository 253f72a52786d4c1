#pragma once

#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

// Solves A out = rest from zero, leaving the residual in `rest`. apply(v, product) multiplies by A,
// and precondition(v) by an estimate of its inverse, in place. Stops once done(), after `most`
// rounds, or where the curvature is not positive. Returns the number of rounds completed.
template <class Apply, class Precondition, class Done>
Index conjugate_gradients(Index size, const Apply& apply, const Precondition& precondition,
                          const Done& done, Index most, double* rest, double* out) {
  const Vector direction(size, 0.0), work(size);
  zero(size, out);
  double previous = kInfinity;
  for (Index round = 0; round < most;) {
    copy<double>(size, rest, work);
    precondition(work.data());
    const double energy = dot(size, rest, work);
    combine(size, 1, work, energy / std::exchange(previous, energy), direction, direction);
    apply(direction.data(), work.data());
    const double amount = energy / dot(size, direction, work);
    if (!(amount > 0 && amount < kInfinity)) return round;
    add_scaled<double>(size, amount, direction, out);
    add_scaled<double>(size, -amount, work, rest);
    ++round;
    if (done()) return round;
  }
  return most;
}

}  // namespace rprox
