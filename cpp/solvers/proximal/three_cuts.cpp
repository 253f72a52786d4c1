// The dual of the bundle subproblem: a concave quadratic on a simplex with at most seven faces.
// Each face has a closed form, and the optimality conditions tell which one is right.

#include <algorithm>
#include <array>
#include <cmath>

#include "solvers/solver.hpp"

namespace rprox {
namespace {

using Weights = std::array<double, 3>;

struct Dual {
  double q(int i, int j) const { return gram[3 * i + j] / rho; }

  // The maximiser on the affine hull of the cuts in the bit set `face`.
  Weights on_face(unsigned face) const {
    int members[3] = {}, count = 0;
    for (int i = 0; i < cuts; ++i) {
      if (face >> i & 1) members[count++] = i;
    }
    // Differences are taken from the shortest cut, which is the one that can carry weight near 1.
    std::swap(members[0], *std::min_element(members, members + count,
                                            [&](int i, int j) { return q(i, i) < q(j, j); }));
    const int k = members[0], i = members[1], j = members[2];
    const auto curvature = [&](int a, int b) { return (q(a, b) - q(a, k)) - (q(b, k) - q(k, k)); };
    const auto slope = [&](int a) { return (offsets[a] - offsets[k]) - (q(a, k) - q(k, k)); };
    Weights weights{};
    if (count == 3) {
      const double coupling = curvature(i, j) / curvature(i, i);
      weights[j] =
          (slope(j) - coupling * slope(i)) / (curvature(j, j) - coupling * curvature(i, j));
      weights[i] = slope(i) / curvature(i, i) - coupling * weights[j];
    } else if (count == 2) {
      weights[i] = slope(i) / curvature(i, i);
    }
    weights[k] = 1 - weights[0] - weights[1] - weights[2];
    return weights;
  }

  // The duality gap beyond rounding: how far the highest cut lies above their weighted mean.
  double gap(const Weights& weights) const {
    double mean = 0, highest = -kInfinity;
    for (int i = 0; i < cuts; ++i) {
      if (!(weights[i] >= 0)) return kInfinity;
      double value = offsets[i], size = std::abs(value);
      for (int j = 0; j < cuts; ++j) {
        value -= q(i, j) * weights[j];
        size += std::abs(q(i, j)) * weights[j];
      }
      mean += weights[i] * (value + 4 * kEpsilon * size);
      highest = std::max(highest, value - 4 * kEpsilon * size);
    }
    return highest - mean;
  }

  int cuts;
  const double *offsets, *gram;
  double rho;
};

}  // namespace

void solve_three_cuts(int cuts, const double* offsets, const double* gram, double rho,
                      double* weights) {
  const Dual dual{cuts, offsets, gram, rho};
  Weights best{};
  best[cuts - 1] = 1;
  double least_gap = kInfinity;
  // The four faces with the newest cut come first: the others are needed only after rho changed.
  for (const unsigned face : {4u, 5u, 6u, 7u, 1u, 2u, 3u}) {
    if (face >> cuts) continue;
    const Weights candidate = dual.on_face(face);
    const double gap = dual.gap(candidate);
    if (gap < least_gap) {
      least_gap = gap;
      best = candidate;
    }
    if (least_gap <= 0) break;
  }
  std::copy_n(best.begin(), cuts, weights);
}

}  // namespace rprox
