// Row by row in u = l^H. A block of rows takes what the earlier blocks contribute from one product
// and the rest by substitution, which keeps the error of the plain algorithm.

#include "linalg/cholesky.hpp"

#include "runtime/buffer.hpp"

namespace rprox {
namespace {

// out = factor (row - sum_k amounts[k] rows_k), over `length` entries.
template <class Z>
void substitute(Index length, Index count, const Z* amounts, const Z* rows, Index stride,
                double factor, const Z* row, Z* out) {
  for_lanes(length * kParts<Z>, [&](auto read, Index at, Index slots) RPROX_INLINE {
    Lane direct = read(parts(row)), crossed{};
    for (Index k = 0; k < count; ++k) {
      const Lane x = read(parts(rows + k * stride));
      direct -= real(amounts[k]) * x;
      if constexpr (kIsComplex<Z>) crossed -= amounts[k].im * x;
    }
    if constexpr (kIsComplex<Z>) {
      direct += gather([&](int i) { return i % 2 ? crossed[i ^ 1] : -crossed[i ^ 1]; });
    }
    store_first(parts(out) + at, factor * direct, slots);
  });
}

}  // namespace

template <class Z>
void blocked_cholesky_with_inverse(Index n, const Z* a, Z* l, Z* inverse) {
  const Index block = n > 256 ? 32 : 16;
  const Buffer<Z> rows(block * n), earlier(block * n), pending(n);
  zero(n * n, l);
  if (inverse) zero(n * n, inverse);
  for (Index top = 0; top < n; top += block) {
    checkpoint();
    const Index height = std::min(block, n - top), width = n - top;
    const View<Z> left = plain<Z>(l + top * n, n);
    multiply_rectangular(height, width, top, left, adjoint<Z>(l + top * n, n), rows);
    if (inverse)
      multiply_rectangular(height, top, top, left, plain<Z>(inverse, n), earlier, kRightIsLower);
    for (Index r = 0, i = top; r < height; ++r, ++i) {
      const Z* amounts = l + i * n + top;
      Z* u = rows + r * width + r;
      for (Index j = 0; j < n - i; ++j) pending[j] = conjugate(a[(i + j) * n + i]) - u[j];
      const double square = real(pending[0]) - dot(r * kParts<Z>, parts(amounts), parts(amounts));
      const double reciprocal = inverse_root(square);
      substitute<Z>(n - i, r, amounts, rows + r, width, reciprocal, pending, u);
      u[0] = from_real<Z>(square * reciprocal);
      for (Index j = 0; j < n - i; ++j) l[(i + j) * n + i] = conjugate(u[j]);
      if (!inverse) continue;

      Z* out = inverse + i * n;
      for (Index j = 0; j < top; ++j) out[j] = -earlier[r * top + j];
      substitute<Z>(i, r, amounts, inverse + top * n, n, reciprocal, out, out);
      real(out[i]) = reciprocal;
    }
  }
}

template void blocked_cholesky_with_inverse(Index, const double*, double*, double*);
template void blocked_cholesky_with_inverse(Index, const Complex<double>*, Complex<double>*,
                                            Complex<double>*);

}  // namespace rprox
