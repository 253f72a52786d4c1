#pragma once

#include "solvers/objective.hpp"

namespace rprox {

// L-BFGS: the last few steps s and gradient changes y.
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
    if (Index(pairs_.size()) == kept) pairs_.push_back({Vector(2 * size), 0});
    std::rotate(pairs_.begin(), pairs_.begin() + kept, pairs_.begin() + kept + 1);
    copy(size, step, s(0));
    if (transported_) {
      copy(size, from.gradient.data(), y(0));
      carry(from.x, to.x, kept + 1);
    }
    combine(size, 1, to.gradient, -1, transported_ ? y(0) : from.gradient.data(), y(0));
    for (Index k = 0; k <= (transported_ || !manifold_.offers.frames ? kept : 0); ++k)
      pairs_[std::size_t(k)].product = manifold_.inner_at(to.x, s(k), y(k));
    const double scale = 1e-10 * to.g.hessian_scale;
    const double flat = scale > 0 ? scale * manifold_.inner_at(to.x, s(0), s(0)) : 0;
    count_ = pairs_[0].product > flat ? kept + 1 : 0;
    return count_ > 0;
  }

  // v <- the inverse Hessian times v. The first guess is `model` or, if that is null, the identity,
  // scaled to fit the newest pair.
  void solve(const double* x, const Preconditioner* model, double* v) const {
    const Vector amounts(count_);
    // Adds to v, and returns its inner product with `next` from the same pass.
    const auto add = [&](double amount, const double* u, const double* next) {
      if (manifold_.offers.frames) return add_scaled_then_dot(size, amount, u, v, next);
      add_scaled(size, amount, u, v);
      return manifold_.inner_at(x, next, v);
    };
    double along = manifold_.inner_at(x, s(0), v);
    for (Index k = 0; k < count_; ++k) {
      amounts[k] = along / product(k);
      along = add(-amounts[k], y(k), k + 1 < count_ ? s(k + 1) : y(k));
    }
    const Vector modelled(model ? size : 0);
    if (modelled) {
      copy(size, y(0), modelled.data());
      model->precondition(modelled);
      model->precondition(v);
      along = manifold_.inner_at(x, y(count_ - 1), v);
    }
    const double guess = product(0) / manifold_.inner_at(x, y(0), modelled ? modelled : y(0));
    scale(size, guess, v, v);
    along *= guess;
    for (Index k = count_ - 1; k >= 0; --k)
      along = add(amounts[k] - along / product(k), s(k), k > 0 ? y(k - 1) : s(k));
  }

 private:
  struct Pair {
    Vector vectors;
    double product;
  };

  void carry(const double* from, const double* to, Index pairs) {
    const Vector outgoing(2 * pairs * size), arrived(2 * pairs * size);
    for (Index k = 0; k < pairs; ++k) copy(2 * size, s(k), outgoing + 2 * k * size);
    manifold_.transport(1, from, to, outgoing.data(), 2 * pairs, arrived);
    for (Index k = 0; k < pairs; ++k) copy(2 * size, arrived + 2 * k * size, s(k));
  }

  double* s(Index k) const { return pairs_[std::size_t(k)].vectors; }
  double* y(Index k) const { return s(k) + size; }
  // A transport that is not isometric may spoil a pair.
  double product(Index k) const {
    const double own = pairs_[std::size_t(k)].product;
    return own > 0 ? own : kInfinity;
  }

  const Manifold& manifold_;
  const Index size, capacity_;
  const bool transported_;
  std::vector<Pair> pairs_;  // newest first
  Index count_ = 0;
};

}  // namespace rprox
