#include "solvers/simplex_qp.hpp"

#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"
#include "runtime/call.hpp"

namespace rprox {
namespace {

class ActiveSet {
 public:
  ActiveSet(const Manifold& manifold, const double* x, const double* vectors, const double* offsets)
      : manifold_(manifold), size(manifold.size), x_(x), vectors_(vectors), offsets_(offsets) {}

  ConvexCombination solve(Index count, double* sum) {
    const Vector scores(count);
    Index first = 0;
    double longest = 0;
    for (Index i = 0; i < count; ++i) {
      const double square = inner(vector(i), vector(i));
      longest = std::max(longest, std::sqrt(square));
      scores[i] = offset(i) - 0.5 * square;
      if (scores[i] > scores[first]) first = i;
    }
    floor_ = 1e-13 * longest;
    set_ = {{first}, {1}};
    for (Index round = 0;; ++round) {
      checkpoint();
      zero(size, sum);
      for (std::size_t k = 0; k < set_.support.size(); ++k)
        add_scaled(size, set_.weights[k], vector(set_.support[k]), sum);
      manifold_.inner(count, x_, {vectors_, size}, sum, scores);
      Index best = 0;
      for (Index i = 0; i < count; ++i) {
        scores[i] = offset(i) - scores[i];
        if (scores[i] > scores[best]) best = i;
      }
      double level = -kInfinity;
      for (const Index i : set_.support) level = std::max(level, scores[i]);
      const double noise =
          4 * kEpsilon * (std::abs(offset(best)) + longest * std::sqrt(inner(sum, sum)));
      if (!(scores[best] > level + noise) || round > 50 + 5 * std::min(count, size)) return set_;
      set_.support.push_back(best);
      set_.weights.push_back(0);
      while (!approach_affine_minimum()) continue;
      if (set_.support.back() != best) round += 10;  // rounding undid the step
    }
  }

 private:
  const double* vector(Index i) const { return vectors_ + i * size; }
  double offset(Index i) const { return offsets_ ? offsets_[i] : 0; }
  double inner(const double* u, const double* v) const { return manifold_.inner_at(x_, u, v); }

  // Extends Q R to all differences from the first vector. A dependent one gets a tiny pivot, which
  // sends the weights to the boundary.
  void factor() {
    while (basis_.size() + 1 < set_.support.size()) {
      const std::size_t k = basis_.size();
      Vector q(size);
      std::vector<double> column(k + 1, 0.0);
      combine(size, 1, vector(set_.support[k + 1]), -1, vector(set_.support[0]), q);
      for (std::size_t step = 0; step < 2 * k; ++step) {
        const double along = inner(basis_[step % k], q);
        column[step % k] += along;
        add_scaled<double>(size, -along, basis_[step % k], q);
      }
      const double norm = manifold_.norm_at(x_, q);
      column[k] = std::max(norm, floor_ + 1e-150);
      scale<double>(size, norm > floor_ ? 1 / norm : 0, q, q);
      basis_.push_back(std::move(q));
      columns_.push_back(std::move(column));
    }
  }

  // Moves the weights toward the minimum on the affine hull. False if one reached zero on the way.
  bool approach_affine_minimum() {
    factor();
    const std::size_t count = basis_.size();
    std::vector<double> target(count + 1, 1.0);
    double* y = target.data() + 1;
    for (std::size_t k = 0; k < count; ++k) {
      y[k] = (offset(set_.support[k + 1]) - offset(set_.support[0]) -
              dot(Index(k), columns_[k].data(), y)) /
             columns_[k][k];
    }
    for (std::size_t k = 0; k < count; ++k) y[k] -= inner(basis_[k], vector(set_.support[0]));
    for (std::size_t k = count; k-- > 0;) {
      target[0] -= y[k] /= columns_[k][k];
      add_scaled(Index(k), -y[k], columns_[k].data(), y);
    }
    double share = 1;
    std::size_t blocking = count + 1;
    for (std::size_t k = 0; k <= count; ++k) {
      const double weight = set_.weights[k], reach = weight > 0 ? weight / (weight - target[k]) : 0;
      if (!(target[k] > 0) && !(reach > share)) share = reach >= 0 ? reach : 0, blocking = k;
    }
    for (std::size_t k = 0; k <= count && share > 0; ++k) {
      set_.weights[k] = std::max(set_.weights[k] + share * (target[k] - set_.weights[k]), 0.0);
    }
    if (blocking > count) return true;
    set_.support.erase(set_.support.begin() + Index(blocking));
    set_.weights.erase(set_.weights.begin() + Index(blocking));
    basis_.resize(blocking > 0 ? blocking - 1 : 0);
    columns_.resize(basis_.size());
    return false;
  }

  const Manifold& manifold_;
  const Index size;
  const double *x_, *vectors_, *offsets_;
  ConvexCombination set_;
  std::vector<Vector> basis_;
  std::vector<std::vector<double>> columns_;
  double floor_ = 0;
};

}  // namespace

ConvexCombination solve_simplex_qp(const Manifold& manifold, const double* x, Index count,
                                   const double* vectors, const double* offsets, double* sum) {
  return ActiveSet(manifold, x, vectors, offsets).solve(count, sum);
}

}  // namespace rprox
