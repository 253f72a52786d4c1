#pragma once

#include <deque>

#include "solvers/objective.hpp"
#include "solvers/simplex_qp.hpp"

namespace rprox {

// The subgradients of the last trial points.
class RecentSubgradients {
 public:
  explicit RecentSubgradients(const Manifold& manifold)
      : manifold_(manifold),
        size(manifold.size),
        capacity_(std::min(std::max<Index>((Index(1) << 22) / size, 10),
                           3 * manifold.compressed_size() + 20)) {}

  void add(const Iterate& at) {
    if (Index(trials_.size()) == capacity_) trials_.pop_front();
    Iterate& kept = trials_.emplace_back(size);
    copy<double>(size, at.x, kept.x);
    copy<double>(size, at.gradient, kept.gradient);
  }

  struct Combination {
    double norm;
    double beyond_rounding;  // of the subgradients, which in huge units exceeds any tolerance
  };

  // The shortest convex combination of those taken within `radius` of the point.
  Combination shortest(const Iterate& at, double radius) const {
    const Vector nearby((Index(trials_.size()) + 1) * size), v(size);
    copy<double>(size, at.gradient, nearby);
    Index count = 1;
    for (const Iterate& trial : trials_) {
      manifold_.displacement(at.x, trial.x, v);
      if (!(manifold_.norm_at(at.x, v) <= radius)) continue;
      manifold_.transport(1, trial.x.data(), at.x.data(), trial.gradient.data(), 1,
                          nearby + count++ * size);
    }
    solve_simplex_qp(manifold_, at.x, count, nearby, nullptr, v);
    const double norm = manifold_.norm_at(at.x, v);
    drop_rounding(count, nearby, v);
    return {norm, manifold_.norm_at(at.x, v)};
  }

 private:
  // Coordinates that are rounded on their own count on their own, so that a huge one hides no
  // other.
  void drop_rounding(Index count, const double* subgradients, double* combination) const {
    const Vector largest(size, 0.0);
    for (const double* g = subgradients; g < subgradients + count * size; g += size) {
      for (Index i = 0; i < size; ++i) largest[i] = std::max(largest[i], std::abs(g[i]));
    }
    const double of_all = *std::max_element(largest.data(), largest + size);
    for (Index i = 0; i < size; ++i) {
      const double rounding = 8 * kEpsilon * (manifold_.offers.linear ? largest[i] : of_all);
      if (std::abs(combination[i]) <= rounding) combination[i] = 0;
    }
  }

  const Manifold& manifold_;
  const Index size, capacity_;
  std::deque<Iterate> trials_;
};

}  // namespace rprox
