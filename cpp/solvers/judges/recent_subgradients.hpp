#pragma once

#include <deque>

#include "solvers/judges/rounding.hpp"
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
    double unexplained;  // by the rounding of the subgradients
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
    const Vector largest(size, 0.0);
    for (const double* g = nearby; g < nearby + count * size; g += size) {
      for (Index i = 0; i < size; ++i) largest[i] = std::max(largest[i], std::abs(g[i]));
    }
    Rounding rounding(manifold_, at.x);
    rounding.add_errors(kRoundings * kEpsilon, largest);
    return {manifold_.norm_at(at.x, v), rounding.unexplained(v)};
  }

 private:
  const Manifold& manifold_;
  const Index size, capacity_;
  std::deque<Iterate> trials_;
};

}  // namespace rprox
