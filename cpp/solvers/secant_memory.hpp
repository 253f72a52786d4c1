#pragma once

#include "solvers/objective.hpp"

namespace rprox {

// L-BFGS: the last few steps s and gradient changes y, kept tangent at the current point.
class SecantMemory {
 public:
  // Unless `transported`, the pairs keep their frame coordinates.
  SecantMemory(const Manifold& manifold, Index capacity, bool transported)
      : manifold_(manifold), size(manifold.size), capacity_(capacity), transported_(transported) {}

  void clear() { count_ = 0; }
  bool empty() const { return count_ == 0; }

  // False if the step met no curvature.
  bool update(const Iterate& from, const Iterate& to, const double* step) {
    const Index kept = std::min(count_, capacity_ - 1);
    if (Index(pairs_.size()) == kept) pairs_.emplace_back(2 * size);
    std::rotate(pairs_.begin(), pairs_.begin() + kept, pairs_.begin() + kept + 1);
    copy(size, step, s(0));
    copy(size, from.gradient.data(), y(0));
    if (transported_) carry(from.x, to.x, kept + 1);
    combine(size, 1, to.gradient, -1, y(0), y(0));
    const double flat = 1e-10 * to.g.hessian_scale * manifold_.inner_at(to.x, s(0), s(0));
    count_ = manifold_.inner_at(to.x, s(0), y(0)) > flat ? kept + 1 : 0;
    return count_ > 0;
  }

  // v <- the inverse Hessian times v. The first guess is the term's preconditioner, scaled to fit
  // the newest pair.
  void solve(const double* x, const Term& f, double* v) const {
    const Vector amounts(count_), products(count_);
    for (Index k = 0; k < count_; ++k) {
      // A transport that is not isometric may spoil a pair.
      const double product = manifold_.inner_at(x, s(k), y(k));
      products[k] = product > 0 ? product : kInfinity;
      amounts[k] = manifold_.inner_at(x, s(k), v) / products[k];
      add_scaled<double>(size, -amounts[k], y(k), v);
    }
    const Vector modelled(size);
    copy(size, y(0), modelled.data());
    f.precondition(modelled);
    f.precondition(v);
    scale(size, products[0] / manifold_.inner_at(x, y(0), modelled), v, v);
    for (Index k = count_ - 1; k >= 0; --k) {
      add_scaled<double>(size, amounts[k] - manifold_.inner_at(x, y(k), v) / products[k], s(k), v);
    }
  }

 private:
  void carry(const double* from, const double* to, Index pairs) {
    const Vector outgoing(2 * pairs * size), arrived(2 * pairs * size);
    for (Index k = 0; k < pairs; ++k) copy(2 * size, s(k), outgoing + 2 * k * size);
    manifold_.transport(1, from, to, outgoing.data(), 2 * pairs, arrived);
    for (Index k = 0; k < pairs; ++k) copy(2 * size, arrived + 2 * k * size, s(k));
  }

  double* s(Index k) const { return pairs_[std::size_t(k)]; }
  double* y(Index k) const { return s(k) + size; }

  const Manifold& manifold_;
  const Index size, capacity_;
  const bool transported_;
  std::vector<Vector> pairs_;  // newest first
  Index count_ = 0;
};

}  // namespace rprox
