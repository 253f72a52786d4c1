#pragma once

#include "linalg/vectors.hpp"
#include "runtime/buffer.hpp"
#include "runtime/call.hpp"

namespace rprox {

// The lower band of a positive semidefinite matrix. `width` counts the diagonal.
class BandMatrix {
 public:
  BandMatrix(Index order, Index width) : n(order), width_(width), entries_(n * width) {}

  void clear() const { zero(n * width_, entries_.data()); }
  // Indexed by the column.
  double* row(Index i) const { return entries_ + (i + 1) * (width_ - 1); }

  // Cholesky's method, in place. It keeps the reciprocals of the diagonal, and 0 for an unknown
  // that the matrix does not fix.
  void factor() const {
    constexpr double kLeastPivot = 1e-15;  // of its diagonal entry
    for (Index i = 0; i < n; ++i) {
      if (i % 256 == 0 || width_ > 100) checkpoint();
      const Index first = first_column(i);
      double *own = row(i), pivot = own[i] * (1 + kLeastPivot);
      for (Index j = first; j < i; ++j) {
        own[j] = (own[j] - products(j - first, own + first, row(j) + first)) * row(j)[j];
        pivot -= own[j] * own[j];
      }
      own[i] = pivot > 0.5 * kLeastPivot * own[i] ? 1 / std::sqrt(pivot) : 0;
    }
  }

  // After `factor`, in place.
  void solve(double* x) const {
    for (Index i = 0; i < n; ++i) {
      const Index first = first_column(i);
      x[i] = (x[i] - products(i - first, row(i) + first, x + first)) * row(i)[i];
    }
    for (Index i = n; i-- > 0;) {
      const double *own = row(i), entry = x[i] *= own[i];
      for (Index j = first_column(i); j < i; ++j) x[j] -= entry * own[j];
    }
  }

 private:
  Index first_column(Index i) const { return std::max<Index>(0, i + 1 - width_); }

  // Short ones end with an entry that was just stored, which a vector load would wait for.
  [[gnu::always_inline]] static double products(Index count, const double* a, const double* b) {
    if (count > 12) return dot(count, a, b);
    double sum = 0;
    for (Index k = 0; k < count; ++k) sum += a[k] * b[k];
    return sum;
  }

  const Index n, width_;
  const Vector entries_;
};

}  // namespace rprox
