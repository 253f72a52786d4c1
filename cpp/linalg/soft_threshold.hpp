#pragma once

#include "linalg/vectors.hpp"

namespace rprox {

// sign(x) max(|x| - t, 0), correctly rounded, with exact zeros.
inline void soft_threshold(Index n, const double* x, double t, double* out) {
  for (Index i = 0; i < n; ++i) out[i] = x[i] - smaller(larger(x[i], -t), t);
}

// The sums that describe x = kept + removed after a soft threshold.
struct ThresholdSums {
  double kept, kept_squares, removed_squares;
};

inline ThresholdSums threshold_sums(Index n, const double* x, double t) {
  Lane kept{}, kept_squares{}, removed_squares{};
  for_lanes(n, [&](auto read, Index, Index) RPROX_INLINE {
    const Lane size = magnitude(read(x)), removed = smaller(size, splat<Lane>(t));
    kept += size - removed;
    kept_squares += (size - removed) * (size - removed);
    removed_squares += removed * removed;
  });
  return {total(kept), total(kept_squares), total(removed_squares)};
}

// The one fixed point of `map` between `start` and `other` (both positive), by secant steps
// that fall back on bisecting the logarithm.
template <class Map>
double fixed_point(const Map& map, double start, double other) {
  double low = std::min(start, other), high = std::max(start, other);
  double t = start, previous = 0, previous_gap = 0;
  for (int round = 0; round < 200; ++round) {
    const double gap = map(t) - t;
    if (!(std::abs(gap) > 2 * kEpsilon * t)) break;
    (gap > 0 ? low : high) = t;
    if (high - low <= 2 * kEpsilon * high) break;
    double next = round == 0 ? t + gap : t - gap * (t - previous) / (gap - previous_gap);
    const bool slow = round >= 8 && round % 2 == 0;
    if (slow || !(next >= low && next <= high)) next = std::sqrt(low) * std::sqrt(high);
    if (next == t) break;
    previous = t;
    previous_gap = gap;
    t = next;
  }
  return t;
}

}  // namespace rprox
