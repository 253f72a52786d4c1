#pragma once

// A cheap model of the Hessian of a sum of distances between positive definite matrices.
//
// For half a squared distance, the Hessian multiplies entry (i, j) in the eigenbasis of the log by
// delta coth(delta) ~ sqrt(1 + 2 delta^2 / 3), delta = (l_i - l_j) / 2. That of a distance lacks
// the radial direction. The model has one number along the identity and one across it. For large
// matrices it also tells the directions in which the data vary: with S the mean square of the
// traceless logs, it multiplies from both sides by (I + S / 3)^(1/4), scaled to determinant 1.

#include "linalg/matrix_exp.hpp"
#include "linalg/matrix_log.hpp"

namespace rprox {

template <class Z>
class HessianModel {
 public:
  using T = RealOf<Z>;
  using Entry = Number<double, kIsComplex<Z>>;

  explicit HessianModel(Index order) : n(order) {}

  // They are learnt in the second pass, at the price of half a matrix product for each point. The
  // long first step still turns the frame.
  void ask_for_directions() { will_learn_ = kWidth<T> == 1 && n > 32; }

  Index sum_count() const { return 2 + (learning_ ? n * (n + 1) / 2 * kParts<Z> : 0); }

  // Adds one log to the sums, and may destroy it.
  void add(const MatrixLog<Z>& log, T factor, bool squared, T* sums) const {
    const double order = double(n);
    const double across = (kIsComplex<Z> ? order * order : order * (order + 1) / 2) - 1 + 1e-9;
    T trace{};
    for (Index i = 0; i < n; ++i) trace += real(log.matrix[i * n + i]);
    const T square = log.norm * log.norm, along = trace * trace * (1 / order);
    const T stretch = root(1.0 + magnitude(square - along) * (1 / (3 * std::max(order - 1, 1.0))));
    const T share = squared ? T{} : along / (square + 1e-300);
    sums[0] += factor * (1.0 - share);
    sums[1] += factor * (stretch - ((stretch - 1.0) * (order - 1) + (squared ? T{} : 1.0 - share)) *
                                       (1 / across));
    if constexpr (kWidth<T> == 1) {
      if (!learning_) return;
      for (Index i = 0; i < n; ++i) real(log.matrix[i * n + i]) -= trace / order;
      mirror_lower(n, log.matrix);
      const Buffer<Z> product(n * n);
      multiply(n, plain(log.matrix, n), plain(log.matrix, n), product.data(),
               kLowerHalfOnly | kRough);
      for (Index i = 0; i < n; ++i) {
        add_scaled((i + 1) * kParts<Z>, factor, parts(product + i * n),
                   sums + 2 + i * (i + 1) / 2 * kParts<Z>);
      }
    }
  }

  void fit(const double* sums, double factor_sum) {
    trace_gain_ = factor_sum / std::max(sums[0], 0.02 * factor_sum);
    shape_gain_ = factor_sum / std::max(sums[1], 0.02 * factor_sum);
    if (!std::exchange(learning_, std::exchange(will_learn_, false))) return;
    const Buffer<Entry> spread(n * n);
    for (Index i = 0; i < n; ++i) {
      scale((i + 1) * kParts<Z>, 1 / (3 * factor_sum), sums + 2 + i * (i + 1) / 2 * kParts<Z>,
            parts(spread + i * n));
    }
    MatrixLog<Entry> log{spread, 1};
    if (!rough_matrix_log(n, &log, 1, 1e-3)) return;
    remove_trace(log.matrix);
    mirror_lower(n, log.matrix);
    scale(n * n * kParts<Z>, -0.25, parts(log.matrix), parts(log.matrix));
    // Data that vary alike in all directions do not repay the products.
    if (length(n * n * kParts<Z>, parts(log.matrix)) < 0.01 * std::sqrt(double(n))) return;
    directions_ = Buffer<Entry>(n * n);
    exponential_less_identity(n, log.matrix, directions_.data(), true);
    for (Index i = 0; i < n; ++i) real(directions_[i * n + i]) += 1;
  }

  // v <- the inverse of the model times v, in units of 1 / factor_sum
  void solve(Entry* v) const {
    if (!(trace_gain_ > 0 && shape_gain_ > 0)) return;
    const double mean = remove_trace(v);
    if (directions_) {
      const Buffer<Entry> work(n * n);
      congruence(n, plain<Entry>(directions_, n), v, work.data(), v, kRough);
      mirror_lower(n, v);
      remove_trace(v);
    }
    scale(n * n * kParts<Z>, shape_gain_, parts(v), parts(v));
    for (Index i = 0; i < n; ++i) real(v[i * n + i]) += trace_gain_ * mean;
  }

 private:
  // Returns the mean that the diagonal had.
  double remove_trace(Entry* a) const {
    double mean = 0;
    for (Index i = 0; i < n; ++i) mean += real(a[i * n + i]) / double(n);
    for (Index i = 0; i < n; ++i) real(a[i * n + i]) -= mean;
    return mean;
  }

  const Index n;
  bool will_learn_ = false, learning_ = false;
  double trace_gain_ = 1, shape_gain_ = 1;
  Buffer<Entry> directions_;
};

}  // namespace rprox
