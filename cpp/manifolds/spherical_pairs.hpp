#pragma once

#include "linalg/elementary.hpp"
#include "manifolds/row_pack.hpp"

namespace rprox {

// A Lane of pairs of points, from their two chords. Norms may differ from 1 as far as float32 does.
struct SphericalPairs {
  // What one entry of p and of q adds to |q - p|^2, |q + p|^2 and |q|^2 - |p|^2.
  [[gnu::always_inline]] static std::array<Lane, 3> terms(Lane a, Lane b) {
    return {(b - a) * (b - a), (b + a) * (b + a), (b - a) * (b + a)};
  }

  [[gnu::always_inline]] explicit SphericalPairs(const std::array<Lane, 3>& sums) {
    const auto [difference, sum, growth] = sums;
    const Lane both = difference + sum, radial = growth * growth / both;
    const Lane factor = 2.0 / (both - 2.0 * radial);
    versine = factor * (difference - radial);
    vercosine = factor * (sum - radial);
    p_squared = 0.25 * both - 0.5 * growth;
    q_squared = 0.25 * both + 0.5 * growth;
    along_p = 0.5 * (growth - difference);
    is_clear = smaller(difference, sum) > 4.0 * radial + 1e-200;
  }
  [[gnu::always_inline]] SphericalPairs(const RowPack& p, const RowPack& q)
      : SphericalPairs(row_sums(p, q, [](Lane a, Lane b) RPROX_INLINE { return terms(a, b); })) {}

  [[gnu::always_inline]] Lane angle() const { return angle_from_versine(versine, vercosine); }

  Lane versine, vercosine, p_squared, q_squared;
  Lane along_p;  // <p, q - p>
  LaneMask is_clear;
};

}  // namespace rprox
