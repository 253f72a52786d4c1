#pragma once

// The exponential of a Hermitian matrix by Taylor's polynomial, with scaling and squaring.

#include "linalg/products.hpp"
#include "runtime/buffer.hpp"

namespace rprox {

// out = expm(w) - I, within a few epsilon times |w| of its own norm, so that a small w keeps its
// digits, or within 2% if `rough`. Both are full matrices, and w is destroyed. A norm beyond 1e3
// gives NaN.
template <class Z, class Size>
void exponential_less_identity(Size n, Z* w, Z* out, bool rough = false) {
  using T = RealOf<Z>;
  const Index area = n * n, count = area * kParts<Z>;
  if (rough && !any(dot(count, parts(w), parts(w)) > 0.04 * 0.04)) return copy(area, w, out);
  const Buffer<Z> space(3 * area);
  Z *square = space, *cube = square + area, *product = cube + area;
  const auto commuting_product = [n](const Z* a, const Z* b, Z* c,
                                     bool in_floats = false) RPROX_INLINE {
    multiply(n, plain(a, n), plain(b, n), c, kLowerHalfOnly | (in_floats ? kRough : kGeneral));
    mirror_lower(n, c);
  };
  commuting_product(w, w, square, rough);
  const T fourth_powers = dot(count, parts(square), parts(square));
  double bound = 0;  // of the eigenvalues
  for (Index i = 0; i < kWidth<T>; ++i) {
    if (slot(fourth_powers, i) < 1e12) bound = std::max(bound, slot(fourth_powers, i));
  }
  bound = std::sqrt(std::sqrt(bound));
  if (rough && bound > 0 && bound < 0.33) {
    for (Index i = 0; i < count; ++i) parts(out)[i] = parts(w)[i] + 0.5 * parts(square)[i];
    return;
  }
  int squarings = 0;
  for (; bound > 0.66; bound /= 2) ++squarings;
  // Each further three terms take one product. Then bound^degree / (degree + 1)! < epsilon.
  int degree = 3;
  for (const double reach : {1.3e-5, 9e-3, 0.09, 0.31}) degree += bound > reach && !rough ? 3 : 0;

  const T shrink = fourth_powers < 1e12 ? splat<T>(1.0 / (1 << squarings)) : splat<T>(kNaN);
  scale(count, shrink, parts(w), parts(w));
  scale(count, shrink * shrink, parts(square), parts(square));
  commuting_product(w, square, cube, rough);
  double terms[16] = {1};
  for (int k = 1; k <= degree; ++k) terms[k] = terms[k - 1] / k;
  zero(area, product);
  for (int k = degree - 2;; k -= 3) {
    for (Index i = 0; i < count; ++i) {
      parts(out)[i] = parts(product)[i] + terms[k + 2] * parts(cube)[i] +
                      terms[k + 1] * parts(square)[i] + terms[k] * parts(w)[i];
    }
    if (k == 1) break;
    commuting_product(cube, out, product);
  }
  for (; squarings > 0; --squarings) {
    commuting_product(out, out, product);
    for (Index i = 0; i < count; ++i) parts(out)[i] = parts(product)[i] + 2.0 * parts(out)[i];
  }
}

}  // namespace rprox
