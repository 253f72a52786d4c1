#pragma once

// The Hessian of a mean of many small real matrices, from the second moments of their logs.
//
// With delta coth(delta) ~ 1 + 4 c delta^2, and c fitted to the typical delta of each log L, the
// Hessian is V + sum w c [L, [L, V]]. On EEG and EMG covariances that is right within 1%, where
// HessianModel errs by 10%. It takes n^4 / 8 flops for each point.

#include "linalg/cholesky.hpp"
#include "linalg/matrix_log.hpp"

namespace rprox {

class MomentHessian {
 public:
  explicit MomentHessian(Index order) : n(order), dim(n * (n + 1) / 2) {}

  bool pays(Index count) const { return n <= 16 && count >= 2 * dim + 32; }
  bool is_fitted() const { return inverse_factor_; }

  // Writes sqrt(w c) times the traceless lower half of each log into a column of `columns`.
  void store_columns(const MatrixLog<Lane>& log, Lane weight, double* columns, Index stride) const {
    Lane trace{};
    for (Index i = 0; i < n; ++i) trace += log.matrix[i * n + i];
    const Lane mean = trace * (1 / double(n));
    const Lane squares = magnitude(log.norm * log.norm - trace * mean);
    const Lane factor = root(weight / (6.0 + 6.0 * root(1.0 + squares * (0.4 / double(n - 1)))));
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j, columns += stride) {
        store(columns, factor * (log.matrix[i * n + j] - (i == j ? mean : Lane{})));
      }
    }
  }

  // The lower half of the dim x dim moments of those columns.
  void moments(const double* columns, Index count, Index stride, double* out) const {
    multiply_rectangular(dim, dim, count, plain(columns, stride), adjoint(columns, stride), out,
                         kLowerHalfOnly);
  }

  // Factorises the Hessian in the basis e_a e_b^T + e_b e_a^T.
  void fit(double* moments) {
    mirror_lower(dim, moments);
    const auto moment = [&](Index a, Index b, Index k, Index l) {
      return moments[packed(a, b) * dim + packed(k, l)];
    };
    const Vector side(n * n), form(dim * dim), factor(dim * dim);  // side: I / 2 + sum w c L^2
    for (Index a = 0; a < n; ++a) {
      for (Index b = 0; b < n; ++b) {
        side[a * n + b] = 0.5 * (a == b);
        for (Index k = 0; k < n; ++k) side[a * n + b] += moment(a, k, k, b);
      }
    }
    const auto term = [&](Index a, Index b, Index k, Index l) {
      return (b == l) * side[a * n + k] + (a == k) * side[b * n + l] - 2 * moment(a, k, b, l);
    };
    for (Index a = 0; a < n; ++a) {
      for (Index b = 0; b <= a; ++b) {
        double* entry = form + packed(a, b) * dim;
        for (Index k = 0; k <= a; ++k) {
          for (Index l = 0; l <= k; ++l) *entry++ = term(a, b, k, l) + term(a, b, l, k);
        }
      }
    }
    mirror_lower(dim, form.data());
    Vector inverse(dim * dim);
    cholesky_with_inverse<double>(dim, form, factor, inverse);
    if (all_finite(dim, inverse + (dim - 1) * dim)) inverse_factor_ = std::move(inverse);
  }

  // v <- the inverse of the Hessian times v
  void solve(double* v) const {
    const Vector lower(dim), solution(dim, 0.0);
    for (Index a = 0; a < n; ++a) copy(a + 1, v + a * n, lower + packed(a, 0));
    for (Index k = 0; k < dim; ++k) {
      const double* row = inverse_factor_ + k * dim;
      add_scaled<double>(k + 1, dot(k + 1, row, lower), row, solution);
    }
    for (Index a = 0; a < n; ++a) {
      for (Index b = 0; b < n; ++b) v[a * n + b] = (1 + (a == b)) * solution[packed(a, b)];
    }
  }

  const Index n, dim;

 private:
  static Index packed(Index i, Index j) {
    return std::max(i, j) * (std::max(i, j) + 1) / 2 + std::min(i, j);
  }

  Vector inverse_factor_;
};

}  // namespace rprox
