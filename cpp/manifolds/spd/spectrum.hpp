#pragma once

// Derivatives of matrix functions multiply the entries in an eigenbasis by divided differences.
// Written through sinh(d) / d, they need no care at equal eigenvalues.

#include "manifolds/spd/layout.hpp"

namespace rprox {

using RealLayout = MatrixLayout<AnyMatrixSize<false>>;

// exp(l / 2) and its inverse, for some numbers l.
template <class T>
class HalfExponentials {
 public:
  HalfExponentials(Index count, const T* numbers, T factor) : n(count), space_(3 * n) {
    for (Index i = 0; i < n; ++i) {
      space_[i] = 0.5 * factor * numbers[i];
      space_[n + i] = exponential(space_[i]);
      space_[2 * n + i] = 1.0 / space_[n + i];
    }
  }

  T up(Index i) const { return space_[n + i]; }
  T down(Index i) const { return space_[2 * n + i]; }

  // Of (l_i - l_j) / 2.
  [[gnu::always_inline]] T cosh(Index i, Index j) const {
    return 0.5 * (up(i) * down(j) + up(j) * down(i));
  }
  [[gnu::always_inline]] T sinhc(Index i, Index j) const {
    const T d = space_[i] - space_[j], s = d * d;
    const T series = 1.0 + s * (1.0 / 6 + s * (1.0 / 120 + s * (1.0 / 5040 + s * (1.0 / 362880))));
    return s < 0.01 ? series
                    : 0.5 * (up(i) * down(j) - up(j) * down(i)) / (s < 0.01 ? splat<T>(1.0) : d);
  }

 private:
  const Index n;
  const Buffer<T> space_;
};

// Takes the symmetric v to the basis of the rows of `vectors`, applies entry(i, j, value) for
// j <= i, and leaves the lower half of the result, in the first basis, in `out`.
template <class V, class T, class Entry>
void in_eigenbasis(Index n, const T* vectors, const V* v, T* out, const Entry& entry) {
  // All products run along rows, since the columns of Lanes fall into few cache sets.
  const Buffer<T> work(n * n), columns(n * n);
  const auto conjugate_by = [&](const T* a, const auto* symmetric) {
    multiply(n, plain(a, n), adjoint(symmetric, n), work.data());
    multiply(n, plain(a, n), adjoint<T>(work, n), out, kLowerHalfOnly);
  };
  conjugate_by(vectors, v);
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j <= i; ++j) out[j * n + i] = out[i * n + j] = entry(i, j, out[i * n + j]);
  }
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < n; ++j) columns[i * n + j] = vectors[j * n + i];
  }
  conjugate_by(columns, out);
}

}  // namespace rprox
