#pragma once

#include "linalg/vectors.hpp"
#include "runtime/call.hpp"

namespace rprox {

// From this size on, one factorisation is long enough to need checkpoints of its own.
inline constexpr Index kInterruptibleSize = 300;

// a = l l^T, and the inverse of l; both hold zeros above the diagonal. A matrix that is not
// positive definite gives NaN or infinite entries in the last row of the inverse. Entry (i, j) of
// l l^T errs by n epsilon sqrt(a_ii a_jj), so the units of the rows do not matter.
template <class T, class Size>
void cholesky_with_inverse(Size n, const T* a, T* l, T* inverse) {
  zero(n * n, l);
  zero(n * n, inverse);
  // By columns, so that the entries of one step do not wait for each other.
  for (Index j = 0; j < n; ++j) {
    if (n > kInterruptibleSize) checkpoint();
    T* row = l + j * n;
    const T square = a[j * n + j] - dot(j, row, row);
    const T reciprocal = inverse_root(square), pivot = square * reciprocal;
    for (Index i = j + 1; i < n; ++i) {
      l[i * n + j] = (a[i * n + j] - dot(j, l + i * n, row)) * reciprocal;
    }
    row[j] = pivot;
    T* out = inverse + j * n;
    for (Index k = 0; k < j; ++k) add_scaled(k + 1, -row[k] * reciprocal, inverse + k * n, out);
    out[j] = reciprocal;
  }
}

}  // namespace rprox
