#pragma once

#include "linalg/level1.hpp"
#include "manifolds/manifold.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

// Writes a point near x with exactly the coordinates of `held` that are not NaN, by projecting in
// turn. False if the manifold has none.
inline bool snap_to(const Manifold& manifold, const double* x, const double* held, double* out) {
  constexpr int kRounds = 8;
  constexpr double kLostRoundings = 10;  // of the point; a smaller jump leaves it on the manifold
  const Index size = manifold.size;
  const Vector other(size);
  copy(size, x, out);
  for (int round = 0; round < kRounds; ++round) {
    double jump = 0;
    for (Index i = 0; i < size; ++i) {
      if (!std::isnan(held[i])) jump = std::hypot(jump, std::exchange(out[i], held[i]) - held[i]);
    }
    if (manifold.offers.linear || jump <= kLostRoundings * manifold.resolution(out))
      return manifold.contains(out);
    manifold.project(1, out, other);
    copy<double>(size, other, out);
  }
  return false;
}

}  // namespace rprox
