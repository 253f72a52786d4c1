#pragma once

#include "linalg/products.hpp"
#include "runtime/call.hpp"

namespace rprox {

// From this size on, one factorisation is long enough to need checkpoints of its own.
inline constexpr Index kInterruptibleSize = 300;

// The same as below for one large matrix, with most of the work in matrix products. Here
// `inverse` may be null.
template <class Z>
void blocked_cholesky_with_inverse(Index n, const Z* a, Z* l, Z* inverse);

// sum a_k conj(b_k)
template <class Z>
[[gnu::always_inline]] inline Z conjugate_dot(Index n, const Z* a, const Z* b) {
  if constexpr (kIsComplex<Z>) {
    Z sum{};
    for (Index k = 0; k < n; ++k) add_product(sum, a[k], conjugate(b[k]));
    return sum;
  } else {
    return dot(n, a, b);
  }
}

// a = l l^H from the lower half of a, and the inverse of l; both hold zeros above the diagonal. A
// matrix that is not positive definite gives NaN or infinite entries in the last row of the
// inverse. Entry (i, j) of l l^H errs by n epsilon sqrt(a_ii a_jj), so units do not matter.
template <class Z, class Size>
void cholesky_with_inverse(Size n, const Z* a, Z* l, Z* inverse) {
  using T = RealOf<Z>;
  if constexpr (kWidth<T> == 1 && std::is_same_v<Size, Index>) {
    if (n > 20) return blocked_cholesky_with_inverse(n, a, l, inverse);
  }
  zero(n * n, l);
  zero(n * n, inverse);
  // By columns, so that the entries of one step do not wait for each other.
  for (Index j = 0; j < n; ++j) {
    Z* row = l + j * n;
    const T square = real(a[j * n + j]) - dot(j * kParts<Z>, parts(row), parts(row));
    const T reciprocal = inverse_root(square);
    for (Index i = j + 1; i < n; ++i) {
      l[i * n + j] = reciprocal * (a[i * n + j] - conjugate_dot(j, l + i * n, row));
    }
    real(row[j]) = square * reciprocal;
    Z* out = inverse + j * n;
    for (Index k = 0; k < j; ++k) add_scaled(k + 1, -reciprocal * row[k], inverse + k * n, out);
    real(out[j]) = reciprocal;
  }
}

}  // namespace rprox
